//! Whether there is a log to read, and whether its lines are understood. A quiet log is no fault.

use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use botbuster_logs::Tally;

/// A log may be missing for this long: its server may be starting, or it is being rotated.
const PATIENCE: Duration = Duration::from_secs(30);
/// This many unreadable lines in a row mean that the format has changed.
const UNREAD_LINES: u64 = 20;

pub struct Blindness {
    patterns: Vec<String>,
    /// When a log could last be opened, or a line came from anywhere.
    last_sight: Instant,
    last_request: Instant,
    /// Lines that were skipped since then.
    unread: u64,
}

impl Blindness {
    pub fn new(patterns: Vec<String>) -> Self {
        Self { patterns, last_sight: Instant::now(), last_request: Instant::now(), unread: 0 }
    }

    pub fn count(&mut self, tally: &Tally) {
        if tally.lines > 0 {
            self.last_sight = Instant::now();
        }
        if tally.requests > 0 {
            (self.last_request, self.unread) = (Instant::now(), 0);
        } else {
            self.unread += tally.skipped;
        }
    }

    pub fn problem(&mut self) -> Option<String> {
        let failures: Option<Vec<String>> = self.patterns.iter().map(|pattern| readable_files(pattern).err()).collect();
        match failures.filter(|failures| !failures.is_empty()) {
            None => self.last_sight = Instant::now(),
            Some(failures) if self.last_sight.elapsed() >= PATIENCE => {
                return Some(format!("no log can be read: {}", failures.join("; ")));
            }
            Some(_) => {}
        }
        (self.unread >= UNREAD_LINES && self.last_request.elapsed() >= PATIENCE).then(|| {
            "the log's latest lines are not understood. If its format has changed, set log_format and reload".into()
        })
    }
}

/// The files of `pattern` that can be opened. If there is none, the cause and the cure.
pub fn readable_files(pattern: &str) -> Result<Vec<PathBuf>, String> {
    let mut paths: Vec<PathBuf> = glob::glob(pattern).into_iter().flatten().flatten().collect();
    if paths.is_empty() {
        paths.push(pattern.into());
    }
    let mut failure = None;
    paths.retain(|path| {
        let opened =
            path.metadata().and_then(|file| if file.is_file() { File::open(path).map(|_| true) } else { Ok(false) });
        opened.unwrap_or_else(|error| {
            failure = Some((path.display().to_string(), error));
            false
        })
    });
    match failure {
        _ if !paths.is_empty() => Ok(paths),
        Some((path, error)) if error.kind() != std::io::ErrorKind::NotFound => Err(format!(
            "{path}: {error}. Run botbuster as a user who may read it, such as root or a member of the group adm"
        )),
        _ => Err(format!("{pattern} does not exist. Set logs to the access log that your server writes")),
    }
}
