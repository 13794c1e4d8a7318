//! The clients that send faster than people do.

use ahash::AHashSet;

use super::contrast::{Contrast, Counted};
use super::{Calm, Period};
use crate::Client;
use crate::detector::traffic::ClientRecord;
use crate::detector::tuning;

/// Whether it has sprinted twice, and is as fast on the whole, pauses included.
pub fn is_fast(record: &ClientRecord, tuning: &tuning::Pace) -> bool {
    record.pace.sprints >= 2 && record.per_minute() >= tuning.fast_per_minute && !is_scrolling(record)
}

pub fn keeps_up(record: &ClientRecord, tuning: &tuning::Pace) -> bool {
    is_fast(record, tuning) && record.pace.sprints >= tuning.sprints && !is_downloading(record)
}

/// A player or a download manager fetches one file in ranges, as fast as its line allows.
fn is_downloading(record: &ClientRecord) -> bool {
    record.pace.ranges > record.pace.total / 2
}

/// A person who scrolls through photos, or over a map, fetches one kind of picture, and each only once.
fn is_scrolling(record: &ClientRecord) -> bool {
    let Some(last) = record.events.last().filter(|last| last.is_asset()) else { return false };
    let alike = record.events.iter().filter(|event| event.kind == last.kind).count();
    alike >= record.events.len() * 9 / 10 && different_targets(record) == record.events.len()
}

/// Whether it may be at a job that has an end: it has asked for each thing once, and has not made them up.
pub fn is_at_a_job(record: &ClientRecord, tuning: &tuning::Pace) -> bool {
    record.repetition.as_ref().is_none_or(|repetition| {
        let (repeated, followed) = repetition.repeated();
        let repeats_itself = repeated >= tuning.repeated_targets || 2 * repeated > followed;
        !repeats_itself && repetition.made_up_share() < tuning.made_up_share
    })
}

/// Whether it mostly asks for what it has just been given, or refused.
pub fn repeats_last_request(record: &ClientRecord) -> bool {
    record.pace.refused > record.pace.total / 2 || different_targets(record) <= record.events.len() / 4
}

fn different_targets(record: &ClientRecord) -> usize {
    record.events.iter().map(|event| event.target).collect::<AHashSet<_>>().len()
}

/// Whether a client is surely part of a fast flood: it keeps up the pace with no end in sight, came with the flood, and
/// asks for the same.
pub fn is_sure_member(
    client: &Client,
    record: &ClientRecord,
    contrast: &Contrast,
    calm: &Calm,
    period: &Period,
    tuning: &tuning::Pace,
) -> bool {
    if !(keeps_up(record, tuning) && period.includes(record)) || is_at_a_job(record, tuning) {
        return false;
    }
    let events = record.events_since(period.calm_until);
    let earlier = (record.requests - record.echoes) as f32 - record.requests_since(period.calm_until);
    calm.requests_of(client) < tuning.calm_requests
        && earlier < tuning.calm_requests as f32
        && contrast.log_odds(events, Counted::InPresent) > tuning.unlike_weight * events.len() as f32
}
