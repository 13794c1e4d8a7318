use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use botbuster_core::detector::Settings;
use botbuster_logs::Options;
use clap::ValueEnum;
use jiff::{Span, Timestamp, Zoned, civil, tz::TimeZone};

use crate::lists::ListFormat;
use crate::networks;
use crate::shield::Shield;

#[derive(clap::Args)]
pub struct Args {
    /// Access logs, plain or compressed, in any order; - is standard input
    #[arg(required = true, value_name = "LOG")]
    pub logs: Vec<PathBuf>,
    /// What to write to standard output
    #[arg(short, long, value_enum, default_value_t = Output::Summary, value_name = "FORMAT")]
    pub output: Output,
    /// Ignore lines before this time: 2026-03-02T12:00:00Z, "2026-03-02 12:00", or 2h for two hours ago.
    /// Leave some calm traffic in, for the detector to learn from
    #[arg(long, value_name = "TIME")]
    pub since: Option<String>,
    /// Ignore lines from this time on
    #[arg(long, value_name = "TIME")]
    pub until: Option<String>,
    #[command(flatten)]
    pub input: crate::input::Flags,
    #[command(flatten)]
    pub detection: Detection,
    /// How to find botnets
    #[arg(long, value_enum, default_value_t = Method::Default, help_heading = "The published algorithm")]
    pub method: Method,
    /// With --method paper: the threshold's place between one dictionary (0) and none shared (1) [default: 0.2]
    #[arg(long, help_heading = "The published algorithm")]
    epsilon: Option<f64>,
    /// With --method paper: the length of a window [default: 120]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    #[arg(help_heading = "The published algorithm")]
    window: Option<u32>,
}

/// Who counts as one client, and who is never banned.
#[derive(clap::Args)]
#[command(next_help_heading = "Detection")]
pub struct Detection {
    /// Never ban this address or range, or those listed in this file. May be repeated
    #[arg(long, value_name = "CIDR|FILE")]
    pub allow: Vec<String>,
    /// Let loopback, link-local, RFC 1918 and fc00::/7 addresses be banned too
    #[arg(long)]
    pub ban_private: bool,
    /// IPv6 addresses that share this many leading bits are one client
    #[arg(long, value_name = "BITS", default_value_t = 64, value_parser = clap::value_parser!(u8).range(32..=128))]
    pub ipv6_prefix: u8,
    /// Track at most this many clients at once, at up to about 400 bytes each
    #[arg(long, value_name = "N", default_value_t = 2_000_000, value_parser = clap::value_parser!(u32).range(1000..))]
    pub max_clients: u32,
}

impl Detection {
    pub fn shield(&self, options: &Options) -> Result<Shield> {
        Ok(Shield::new(networks::load(&self.allow, "--allow")?, options.trusted_proxies.clone(), self.ban_private))
    }

    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.max_clients = self.max_clients as usize;
        settings
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Method {
    /// The detector that is safe on real sites
    Default,
    /// BotBuster exactly as published. It bans real visitors on sites with shared assets: for study only
    Paper,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Output {
    /// What happened, for a person
    Summary,
    /// One JSON object for each ban, with its evidence
    Jsonl,
    /// The same as a table
    Csv,
    /// One address on each line
    List,
    /// A table for `nft -f`, which closes ports 80 and 443
    Nftables,
    /// Two sets for `ipset restore`
    Ipset,
    /// `deny` lines for nginx to include
    Nginx,
    /// A pattern file for an HAProxy ACL
    Haproxy,
}

impl Output {
    pub fn list_format(self) -> Option<ListFormat> {
        match self {
            Self::Summary | Self::Jsonl | Self::Csv => None,
            Self::List => Some(ListFormat::List),
            Self::Nftables => Some(ListFormat::Nftables),
            Self::Ipset => Some(ListFormat::Ipset),
            Self::Nginx => Some(ListFormat::Nginx),
            Self::Haproxy => Some(ListFormat::Haproxy),
        }
    }
}

impl Args {
    pub fn epsilon(&self) -> f64 {
        self.epsilon.unwrap_or(0.2)
    }

    pub fn window(&self) -> i64 {
        self.window.unwrap_or(120).into()
    }

    pub fn check(&self) -> Result<()> {
        let paper_flags = self.epsilon.is_some() || self.window.is_some();
        ensure!(self.method == Method::Paper || !paper_flags, "--epsilon and --window need --method paper");
        ensure!(self.epsilon() > 0.0 && self.epsilon() < 1.0, "--epsilon must lie strictly between 0 and 1");
        Ok(())
    }

    /// The seconds that `--since` and `--until` leave.
    pub fn period(&self, options: &Options) -> Result<Range<i64>> {
        let zone = options.time_zone.clone().unwrap_or_else(TimeZone::system);
        let bound = |text: &Option<String>, open| text.as_deref().map_or(Ok(open), |text| second(text, &zone));
        let period =
            bound(&self.since, i64::MIN).context("--since")?..bound(&self.until, i64::MAX).context("--until")?;
        ensure!(!period.is_empty(), "--since must be earlier than --until");
        Ok(period)
    }
}

fn second(text: &str, zone: &TimeZone) -> Result<i64> {
    let local = || zone.to_timestamp(text.parse::<civil::DateTime>().ok()?).ok();
    let ago = || Some(Zoned::now().checked_sub(text.parse::<Span>().ok()?.abs()).ok()?.timestamp());
    let stamp = text.parse::<Timestamp>().ok().or_else(local).or_else(ago);
    let why = || format!("{text} is not a time like 2026-03-02T12:00:00Z, \"2026-03-02 12:00\" or 2h");
    Ok(stamp.with_context(why)?.as_second())
}
