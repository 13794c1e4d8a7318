//! Nobody keeps up 170 requests a minute. A heavy page or a map comes close, but only for moments.

use crate::detector::cohort::Member;
use crate::detector::traffic::Record;

/// A pace is kept up if it lasts for this many stretches of 10 s.
pub const SPRINTS: u8 = 4;

pub fn keeps_up(record: &Record) -> bool {
    record.is_fast() && record.pace.sprints >= SPRINTS
}

/// The requests a minute of the typical one of the `fast`, if most of those that have had the time kept it up.
pub fn kept_up(fast: &[Member<'_>]) -> Option<f64> {
    let mut paces: Vec<f64> = fast
        .iter()
        .map(|member| member.record)
        .filter(|record| keeps_up(record))
        .map(|record| record.per_minute().into())
        .collect();
    let seasoned =
        fast.iter().filter(|member| member.record.pace.stretches > SPRINTS || keeps_up(member.record)).count();
    paces.sort_unstable_by(f64::total_cmp);
    paces.get(paces.len() / 2).copied().filter(|_| 2 * paces.len() >= seasoned)
}
