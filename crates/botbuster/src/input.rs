//! Reading logs, for every command that does: flags, progress, and what went wrong.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, bail};
use botbuster_core::{Client, detector};
use botbuster_logs::{Options, Outcome, Peer, Request};
use indicatif::{ProgressBar, ProgressStyle};

use crate::text::{counted, tell, warn};

/// What was read.
#[derive(Default)]
pub struct Reading {
    pub files: u64,
    pub requests: u64,
    pub skipped: u64,
    failed_files: u64,
}

impl Reading {
    /// Fails if any file could not be read. Call it last, so that the others' results are not lost.
    pub fn check(&self) -> Result<()> {
        if self.failed_files > 0 {
            bail!("{} could not be read", counted(self.failed_files, "file"));
        }
        Ok(())
    }

    /// Fails if there is no result to give.
    pub fn check_any(&self) -> Result<()> {
        if self.requests == 0 { self.check() } else { Ok(()) }
    }

    fn add(&mut self, Outcome { path, tally, error }: &Outcome) {
        let name = if path == "-" { "standard input".into() } else { path.display().to_string() };
        let first_skipped = tally.first_skipped.map(|(line, reason)| format!("{name}:{line}: {reason}"));
        let failure = match (error, &first_skipped) {
            (Some(error), _) if tally.requests == 0 => Some(format!("{name}: {error}")),
            (None, Some(first)) if tally.requests == 0 => {
                Some(format!("{name}: no line is in a known format ({first})"))
            }
            _ => None,
        };
        if let Some(failure) = failure {
            tell("error", failure);
            self.failed_files += 1;
            return;
        }
        if let Some(error) = error {
            warn(format_args!(
                "{name} is truncated or damaged ({error}); using its first {}",
                counted(tally.lines, "line")
            ));
        }
        if let Some(first) = first_skipped {
            warn(format_args!("skipped {}; the first is {first}", counted(tally.skipped, "unreadable line")));
        }
        self.files += 1;
        self.requests += tally.requests;
        self.skipped += tally.skipped;
    }
}

/// Gives each request of `logs` to `each`, in order of time, and warns of what was skipped.
pub fn read(logs: &[PathBuf], options: &Options, mut each: impl FnMut(Request<'_>) -> Result<()>) -> Result<Reading> {
    let (bar, bytes) = (progress_bar(logs)?, Arc::new(AtomicU64::new(0)));
    let mut count = 0_u64;
    let outcomes = botbuster_logs::read(logs, options, &bytes, |request| {
        count += 1;
        if count.is_multiple_of(1 << 15) {
            bar.set_position(bytes.load(Ordering::Relaxed));
        }
        each(request)
    });
    bar.finish_and_clear();
    let mut reading = Reading::default();
    outcomes?.iter().for_each(|outcome| reading.add(outcome));
    Ok(reading)
}

/// It draws only on a terminal.
fn progress_bar(logs: &[PathBuf]) -> Result<ProgressBar> {
    let size = |path: &PathBuf| path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
    let (bar, template) = match logs.iter().map(size).sum::<Option<u64>>() {
        Some(total) => (ProgressBar::new(total), "reading {wide_bar} {bytes} of {total_bytes}, {eta} left"),
        None => (ProgressBar::no_length(), "reading {spinner} {bytes}"),
    };
    Ok(bar.with_style(ProgressStyle::with_template(template)?))
}

pub fn client(peer: Peer<'_>, ipv6_prefix: u8) -> Client {
    match peer {
        Peer::Address(address) => Client::address(address, ipv6_prefix),
        Peer::Name(name) => Client::name(name),
    }
}

/// `request` as the detector takes it.
pub fn for_detector<'a>(request: &Request<'a>, ipv6_prefix: u8) -> detector::Request<'a> {
    let client = client(request.client, ipv6_prefix);
    let mut seen = detector::Request::new(request.seconds(), client, request.method, request.target);
    (seen.host, seen.agent, seen.status) = (request.host, request.agent, request.status);
    seen
}
