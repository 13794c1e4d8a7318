//! `--since` and `--until`.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use botbuster_logs::Options;
use jiff::{Span, Timestamp, Zoned, civil, tz::TimeZone};

#[derive(clap::Args)]
pub struct Period {
    /// Ignore lines before this time: 2026-03-02T12:00:00Z, "2026-03-02 12:00", or 2h for two hours ago.
    /// Leave some calm traffic in, for the detector to learn from
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Ignore lines from this time on
    #[arg(long, value_name = "TIME")]
    until: Option<String>,
}

impl Period {
    /// The seconds that `--since` and `--until` leave.
    pub fn seconds(&self, options: &Options) -> Result<Range<i64>> {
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
