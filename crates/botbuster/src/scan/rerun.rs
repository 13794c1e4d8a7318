//! Commands for the reader to run next, made from the one that was run.

/// The program, and the flags and logs that give the same findings again.
pub struct Rerun {
    /// A change of folder, if the command names anything by a relative path.
    pub start: String,
    /// What stands for a pipe that has been used up, since only the reader knows what fed it.
    pub feed: &'static str,
    pub program: String,
    pub arguments: String,
}

impl Rerun {
    /// `subcommand` comes with what is new, such as `scan --output list`. It works from any folder.
    pub fn with(&self, subcommand: &str) -> String {
        let Self { start, feed, program, arguments } = self;
        format!("{start}{feed}{program} {subcommand} {arguments}")
    }

    /// A scan whose output will replace what a server has. By then the logs may have been rotated.
    pub fn to_load(&self, flags: &str) -> String {
        self.with(&format!("scan {flags} --refuse-empty"))
    }

    /// A scan that finds nothing.
    pub fn of_nothing(&self, flags: &str) -> String {
        format!("{}{} scan {flags} /dev/null", self.start, self.program)
    }
}
