//! Reading logs, for every command that does: flags, progress, and what went wrong.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, anyhow, bail};
use botbuster_core::{Client, detector};
use botbuster_logs::{LogFormat, Options, Outcome, Peer, Request};
use indicatif::{ProgressBar, ProgressStyle};

use jiff::tz::TimeZone;

use crate::networks;
use crate::text::{counted, tell, warn};

#[derive(Clone, Default, clap::Args, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Reading logs")]
pub struct Flags {
    /// A format's name, or the nginx log_format or Apache LogFormat from your config [default: detected]
    #[arg(long, value_name = "NAME|FORMAT")]
    pub log_format: Option<String>,
    /// Believe X-Forwarded-For from this address or range, those in this file, or `cloudflare`. They are never
    /// banned. May be repeated
    #[arg(long, value_name = "CIDR|FILE")]
    pub trusted_proxy: Vec<String>,
    /// The zone of times that give none, such as UTC, Europe/Rome or +05:30 [default: this machine's]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    pub time_zone: Option<String>,
    /// How to read a date such as 02/03/2026, if the file does not show it
    #[arg(long, value_name = "ORDER", value_parser = ["dmy", "mdy"])]
    pub date_order: Option<String>,
}

impl Flags {
    /// These, with `other` where they are silent.
    pub fn or(self, other: Self) -> Self {
        Self {
            log_format: self.log_format.or(other.log_format),
            trusted_proxy: [self.trusted_proxy, other.trusted_proxy].concat(),
            time_zone: self.time_zone.or(other.time_zone),
            date_order: self.date_order.or(other.date_order),
        }
    }

    pub fn options(&self) -> Result<Options> {
        let format = self.log_format.as_deref().map_or(Ok(LogFormat::default()), str::parse);
        let day_first = match self.date_order.as_deref() {
            None => None,
            Some(order @ ("dmy" | "mdy")) => Some(order == "dmy"),
            Some(order) => bail!("the date order is dmy or mdy, not {order}"),
        };
        Ok(Options {
            format: format.map_err(|why| anyhow!("--log-format: {why}"))?,
            trusted_proxies: networks::load(&self.trusted_proxy, "--trusted-proxy")?,
            time_zone: self.time_zone.as_deref().map(time_zone).transpose()?,
            day_first,
        })
    }
}

fn time_zone(name: &str) -> Result<TimeZone> {
    let zone = jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(name);
    zone.map_err(|_| anyhow!("--time-zone: {name} is not a zone like UTC, Europe/Rome or +05:30"))
}

pub const NO_PEER: &str = "this format does not log who connected, so the client is the rightmost address in \
    X-Forwarded-For. That is true only if your proxy appends to it";
pub const BEHIND_PROXY: &str = "most requests carry X-Forwarded-For, so this log seems to come from behind a CDN or \
    proxy. If it does, name its addresses with --trusted-proxy, or they may be taken for bots";
const BEHIND_CLOUDFLARE: &str = "most requests come from Cloudflare, a CDN, so visitors cannot be told apart. Log \
    X-Forwarded-For and add --trusted-proxy cloudflare";

/// What was read.
#[derive(Default)]
pub struct Reading {
    pub files: u64,
    pub requests: u64,
    pub skipped: u64,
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
        let failure = match (error, &first_skipped) {
            (Some(error), _) if tally.requests == 0 => Some(format!("{name}: {error}")),
            (None, Some(first)) if tally.requests == 0 => Some(format!(
                "no line of {name} can be read. {first}. If the format is your own, give it with --log-format"
            )),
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
        if *late > 10 + tally.requests / 100 {
            warn(format_args!(
                "{name} goes back in time for {}, which can mislead the detector. If it was joined from several logs, name them separately; otherwise sort it by time",
                counted(*late, "request")
            ));
        }
        self.files += 1;
        self.requests += tally.requests;
        self.skipped += tally.skipped;
        self.without_peer += tally.without_peer;
        self.untrusted_forwards += tally.untrusted_forwards;
    }
}

/// Gives each request of `logs` to `each`, in order of time, and warns of what was skipped.
pub fn read(logs: &[PathBuf], options: &Options, mut each: impl FnMut(Request<'_>) -> Result<()>) -> Result<Reading> {
    read_handfuls(logs, options, |requests| requests.iter().copied().try_for_each(&mut each))
}

pub fn read_handfuls(
    logs: &[PathBuf],
    options: &Options,
    mut each: impl FnMut(&[Request<'_>]) -> Result<()>,
) -> Result<Reading> {
    let (bar, bytes) = (progress_bar(logs)?, Arc::new(AtomicU64::new(0)));
    let (mut count, cloudflare) = (0_u64, networks::built_in(networks::CLOUDFLARE));
    // Requests sampled, and how many of them came from Cloudflare.
    let mut cdn = (0_u64, 0);
    let outcomes = botbuster_logs::read(logs, options, &bytes, |requests| {
        count += 1;
        for request in requests.iter().take(if count < 16 { usize::MAX } else { 1 }) {
            let edge = |peer| cloudflare.contains(peer) && !options.trusted_proxies.contains(peer);
            cdn = (cdn.0 + 1, cdn.1 + u64::from(matches!(request.client, Peer::Address(peer) if edge(peer))));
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
        warn(NO_PEER);
    }
    if cdn.1 * 2 > cdn.0 {
        warn(BEHIND_CLOUDFLARE);
    } else if reading.untrusted_forwards * 2 > reading.requests {
        warn(BEHIND_PROXY);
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

#[inline]
pub fn client(peer: Peer<'_>, ipv6_prefix: u8) -> Client {
    match peer {
        Peer::Address(address) => Client::address(address, ipv6_prefix),
        Peer::Name(name) => Client::name(name),
    }
}

/// `request` as the detector takes it.
#[inline]
pub fn for_detector<'a>(request: &Request<'a>, ipv6_prefix: u8) -> detector::Request<'a> {
    let client = client(request.client, ipv6_prefix);
    let mut seen = detector::Request::new(request.seconds(), client, request.method, request.target);
    (seen.host, seen.agent, seen.status) = (request.host, request.agent, request.status);
    seen
}
