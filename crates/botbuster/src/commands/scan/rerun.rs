//! Commands for the reader to run next, made from the one that was run.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use clap::Args as _;
use clap::parser::ValueSource;

use super::Args;
use crate::text::shell_word;

/// These choose what is written, or how it is found, and a new command makes its own choice.
const DROPPED: [&str; 7] = ["output", "ports", "rate_limit", "adopt", "refuse_empty", "report", "method"];

/// The program, and the flags and logs that give the same findings again.
pub struct Rerun {
    /// A change of folder, if the command names anything by a relative path.
    start: String,
    /// What stands for a pipe that has been used up, since only the reader knows what fed it.
    feed: &'static str,
    program: String,
    arguments: String,
}

impl Rerun {
    pub fn new(args: &Args) -> Self {
        let mut given = std::env::args_os();
        let program = given.next().unwrap_or("botbuster".into());
        let mut needs_folder = program.as_bytes().contains(&b'/') && is_relative_path(&program);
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
                needs_folder |= is_relative_path(value);
                words.push(format!("--{name}{}{}", if looks_like_flag(value) { '=' } else { ' ' }, shell_word(value)));
            }
        }
        let logs = || args.logs.iter().map(|log| log.as_os_str());
        words.extend(logs().any(looks_like_flag).then(|| "--".into()));
        words.extend(logs().map(shell_word));
        needs_folder |= logs().any(is_relative_path);
        let folder = std::env::current_dir().ok().filter(|_| needs_folder);
        let is_piped = args.logs.iter().any(|log| log == "-" || log.metadata().is_ok_and(|log| !log.is_file()));
        // The logs may be for root alone to read.
        let sudo = if std::env::var_os("SUDO_USER").is_some() { "sudo " } else { "" };
        Self {
            start: folder.map(|folder| format!("cd {} && ", shell_word(folder.as_os_str()))).unwrap_or_default(),
            feed: if is_piped { "THE_SAME_INPUT | " } else { "" },
            program: format!("{sudo}{}", shell_word(&program)),
            arguments: words.join(" "),
        }
    }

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

fn is_relative_path(word: &OsStr) -> bool {
    Path::new(word).is_relative() && Path::new(word).exists()
}

fn looks_like_flag(word: &OsStr) -> bool {
    word != "-" && word.as_bytes().starts_with(b"-")
}
