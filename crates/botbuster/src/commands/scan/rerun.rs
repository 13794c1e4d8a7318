//! Commands for the reader to run next, made from the one that was run.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use clap::Args as _;
use clap::parser::ValueSource;

use super::Args;
use crate::text::shell_word;

/// These choose what is written, or how it is found, and a new command makes its own choice.
const DROPPED: [&str; 6] = ["output", "ports", "rate_limit", "adopt", "report", "method"];

/// The program, and the flags and logs that give the same findings again.
pub struct Rerun {
    program: String,
    arguments: String,
}

impl Rerun {
    pub fn new(args: &Args) -> Self {
        let mut given = std::env::args_os();
        let program = given.next().map_or("botbuster".into(), |program| shell_word(&program));
        let scan = Args::augment_args(clap::Command::new("scan"));
        let matches = scan.clone().try_get_matches_from(given).unwrap_or_default();
        let mut words = Vec::new();
        for flag in scan.get_arguments() {
            let id = flag.get_id().as_str();
            let is_given =
                matches.ids().any(|given| given == id) && matches.value_source(id) == Some(ValueSource::CommandLine);
            let Some(name) = flag.get_long().filter(|_| is_given && !DROPPED.contains(&id)) else { continue };
            if !flag.get_action().takes_values() {
                words.push(format!("--{name}"));
                continue;
            }
            for value in matches.get_raw(id).into_iter().flatten() {
                words.push(format!("--{name}{}{}", if looks_like_flag(value) { '=' } else { ' ' }, shell_word(value)));
            }
        }
        let logs = || args.logs.iter().map(|log| log.as_os_str());
        words.extend(logs().any(looks_like_flag).then(|| "--".into()));
        words.extend(logs().map(shell_word));
        // A pipe has been used up, and only the reader knows what fed it.
        let is_piped = args.logs.iter().any(|log| log == "-" || log.metadata().is_ok_and(|log| !log.is_file()));
        let feed = if is_piped { "(the same input) | " } else { "" };
        Self { program: format!("{feed}{program}"), arguments: words.join(" ") }
    }

    /// `start` is the subcommand and what is new, such as `scan --output list`.
    pub fn with(&self, start: &str) -> String {
        format!("{} {start} {}", self.program, self.arguments)
    }
}

fn looks_like_flag(word: &OsStr) -> bool {
    word != "-" && word.as_bytes().starts_with(b"-")
}
