//! Reading logs, for every command that does: progress, and what went wrong.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, bail};
use botbuster_logs::{Options, Outcome, Peer, Request};
use indicatif::{ProgressBar, ProgressStyle};
use tracing::{error, info, warn};

use crate::text::counted;

pub const NO_PEER: &str = "this format does not log who connected, so the client is the rightmost address in \
    X-Forwarded-For. That is true only if your proxy appends to it";
pub const BEHIND_PROXY: &str = "most requests carry X-Forwarded-For, so this log seems to come from behind a CDN or \
    proxy. If it does, name its addresses with --trusted-proxy, or they may be taken for bots";
pub const MASKED: &str = "this log masks its addresses, as in 203.0.113.0, so each stands for many people and nobody \
    can be banned safely. Log whole addresses: at bunny.net, turn off IP anonymization in the pull zone's logging";
const BEHIND_CLOUDFLARE: &str = "most requests come from Cloudflare, a CDN, so visitors cannot be told apart. Log \
    X-Forwarded-For and add --trusted-proxy cloudflare";

/// What was read.
#[derive(Default)]
pub struct Reading {
    pub files: u64,
    pub requests: u64,
    pub skipped: u64,
    pub is_masked: bool,
    failed_files: u64,
    without_peer: u64,
    untrusted_forwards: u64,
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

    fn add(&mut self, Outcome { path, tally, late, error }: &Outcome) {
        let name = if path == "-" { "standard input".into() } else { path.display().to_string() };
        let first_skipped = tally.first_skipped.map(|(line, reason)| format!("{name}:{line}: {reason}"));
        let advice = tally.refusal.as_ref().map_or(String::new(), |refusal| format!("\n{refusal}"));
        if let Some(understood) = &tally.understood {
            info!("{name}: {understood}");
        }
        let failure = match (error, &first_skipped) {
            (Some(error), _) if tally.requests == 0 => Some(format!("{name}: {error}")),
            (None, Some(first)) if tally.requests == 0 => {
                Some(format!("no line of {name} can be read. {first}{advice}"))
            }
            _ => None,
        };
        if let Some(failure) = failure {
            error!("{failure}");
            self.failed_files += 1;
            return;
        }
        if let Some(error) = error {
            warn!("{name} is truncated or damaged ({error}); using its first {}", counted(tally.lines, "line"));
        }
        if let Some(first) = first_skipped {
            warn!("skipped {}; the first is {first}{advice}", counted(tally.skipped, "unreadable line"));
        }
        tally.warnings.iter().for_each(|warning| warn!("{name}: {warning}"));
        if tally.masked > 0 {
            warn!("{name}: {MASKED}");
        }
        if *late > 10 + tally.requests / 100 {
            warn!(
                "{name} goes back in time for {}, which can mislead the detector. If it was joined from several logs, name them separately; otherwise sort it by time",
                counted(*late, "request")
            );
        }
        self.is_masked |= tally.masked > 0;
        self.files += 1;
        self.requests += tally.requests;
        self.skipped += tally.skipped;
        self.without_peer += tally.without_peer;
        self.untrusted_forwards += tally.untrusted_forwards;
    }
}

/// Gives each request of `logs` to `each`, in order of time, and warns of what was skipped.
pub fn read(logs: &[PathBuf], options: &Options, mut each: impl FnMut(Request<'_>) -> Result<()>) -> Result<Reading> {
    read_chunks(logs, options, |requests| requests.iter().copied().try_for_each(&mut each))
}

pub fn read_chunks(
    logs: &[PathBuf],
    options: &Options,
    mut each: impl FnMut(&[Request<'_>]) -> Result<()>,
) -> Result<Reading> {
    let (bar, bytes) = (progress_bar(logs)?, Arc::new(AtomicU64::new(0)));
    let (mut count, cloudflare) = (0_u64, botbuster_access::built_in_networks(botbuster_access::CLOUDFLARE));
    let (mut sampled, mut from_cloudflare) = (0_u64, 0);
    let outcomes = botbuster_logs::read(logs, options, &bytes, |requests| {
        count += 1;
        for request in requests.iter().take(if count < 16 { usize::MAX } else { 1 }) {
            let edge = |peer| cloudflare.contains(peer) && !options.trusted_proxies.contains(peer);
            sampled += 1;
            from_cloudflare += u64::from(matches!(request.client, Peer::Address(peer) if edge(peer)));
        }
        if count.is_multiple_of(512) {
            bar.set_position(bytes.load(Ordering::Relaxed));
        }
        each(requests)
    });
    bar.finish_and_clear();
    let mut reading = Reading::default();
    outcomes?.iter().for_each(|outcome| reading.add(outcome));
    if reading.without_peer > 0 {
        warn!("{NO_PEER}");
    }
    if from_cloudflare * 2 > sampled {
        warn!("{BEHIND_CLOUDFLARE}");
    } else if reading.untrusted_forwards * 2 > reading.requests {
        warn!("{BEHIND_PROXY}");
    }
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
