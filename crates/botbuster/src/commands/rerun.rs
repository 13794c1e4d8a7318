//! Finds the flags that a scan was given, so that it can name commands which give the same findings.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::parser::ValueSource;

use crate::scan::Rerun;
use crate::text::shell_word;

/// These choose what is written, or how it is found, and a new command makes its own choice.
const DROPPED: [&str; 7] = ["output", "ports", "rate_limit", "adopt", "refuse_empty", "report", "method"];

/// `scan` is the command with its flags.
pub fn rerun(scan: clap::Command, logs: &[PathBuf]) -> Rerun {
    let mut given = std::env::args_os();
    let program = given.next().unwrap_or("botbuster".into());
    let mut needs_folder = program.as_bytes().contains(&b'/') && is_relative_path(&program);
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
    let names = || logs.iter().map(|log| log.as_os_str());
    words.extend(names().any(looks_like_flag).then(|| "--".into()));
    words.extend(names().map(shell_word));
    needs_folder |= names().any(is_relative_path);
    let folder = std::env::current_dir().ok().filter(|_| needs_folder);
    let is_piped = logs.iter().any(|log| log == "-" || log.metadata().is_ok_and(|log| !log.is_file()));
    // The logs may be for root alone to read.
    let sudo = if std::env::var_os("SUDO_USER").is_some() { "sudo " } else { "" };
    Rerun {
        start: folder.map(|folder| format!("cd {} && ", shell_word(folder.as_os_str()))).unwrap_or_default(),
        feed: if is_piped { "THE_SAME_INPUT | " } else { "" },
        program: format!("{sudo}{}", shell_word(&program)),
        arguments: words.join(" "),
    }
}

fn is_relative_path(word: &OsStr) -> bool {
    Path::new(word).is_relative() && Path::new(word).exists()
}

fn looks_like_flag(word: &OsStr) -> bool {
    word != "-" && word.as_bytes().starts_with(b"-")
}
