use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use botbuster_logs::Options;
use clap::ValueEnum;
use jiff::{Span, Timestamp, Zoned, civil, tz::TimeZone};

use crate::detection::Detection;
use crate::lists::Output;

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

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Method {
    /// The detector that is safe on real sites
    Default,
    /// BotBuster exactly as published. It bans real visitors on sites with shared assets: for study only
    Paper,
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
