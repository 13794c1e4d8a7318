//! The real binary, with nothing else installed.

#[path = "../common/mod.rs"]
mod common;
mod experiment;
mod explain;
mod parse;
mod scan;
mod search_engines;
mod simulate;
mod stored;
mod watch;
mod web;

impl common::Folder {
    /// The standard error of `script`, which must exit with 2.
    #[track_caller]
    fn refused(&self, script: &str) -> String {
        let run = self.run(script);
        assert_eq!(run.code, Some(2), "{script}\n{}", run.stderr);
        run.stderr
    }
}
