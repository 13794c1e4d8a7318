//! Tries a group's test on the clients of the calm period, and raises the bar until they pass.

use super::SLOT_S;
use super::event::Event;
use super::fit::{Fit, START, Step, Trail};
use super::group::{Group, MIN_THRESHOLD, lasts};

/// The share of calm clients that may lie above the threshold.
const TOLERATED: f32 = 0.001;
/// A few odd calm clients, or the attacker's scouts, cannot raise the threshold past this.
const MAX_THRESHOLD: f32 = 25.0;
/// With fewer calm clients than this the site's oddities are unknown, and the bar is higher.
const ENOUGH_CALM: usize = 100;
const UNCALIBRATED_THRESHOLD: f32 = 20.0;

/// The most evidence at which a client could have been banned with `group`, which uses
/// `dictionary`: judged as the detector would have, after each slot of each visit.
pub fn peak(fit: &Fit, trail: &Trail<impl AsRef<[Step]>>, events: &[Event], dictionary: usize, group: &Group) -> f32 {
    let steps = trail.steps.as_ref();
    let (mut peak, mut evidence, mut begin) = (f32::NEG_INFINITY, 0.0, 0);
    for (i, odds) in fit.odds(trail, dictionary).enumerate() {
        if steps[i].previous == START {
            (evidence, begin) = (fit.prior(dictionary), i);
        }
        evidence += odds.ln();
        let slot_ends = events.get(i + 1).is_none_or(|next| next.time / SLOT_S != events[i].time / SLOT_S);
        if evidence > peak && slot_ends && group.keeps_pace(i + 1 - begin, evidence) && lasts(&events[begin..=i]) {
            peak = evidence;
        }
    }
    peak
}

/// The threshold for a group against which the calm clients reached `peaks`.
pub fn threshold(peaks: &mut [f32]) -> f32 {
    if peaks.len() < ENOUGH_CALM {
        return UNCALIBRATED_THRESHOLD;
    }
    let tolerated = ((peaks.len() as f32 * TOLERATED) as usize).max(1);
    let (_, &mut highest_spared, _) = peaks.select_nth_unstable_by(tolerated, |a, b| b.total_cmp(a));
    (highest_spared + 1.0).clamp(MIN_THRESHOLD, MAX_THRESHOLD)
}
