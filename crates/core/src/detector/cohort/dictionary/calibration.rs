//! Tries a group's test on the clients of the calm period, and raises the bar while that spares them.

use super::fit::{Fit, START, Step, Trail};
use super::group::{Profile, lasts};
use crate::detector::traffic::SLOT_S;
use crate::detector::traffic::event::Event;
use crate::detector::tuning;

/// However few the calm clients are, each unit of threshold must spare this many. So one odd client buys at most two units.
const MIN_PRICE: f32 = 0.5;
/// With fewer calm clients than this the site's oddities are unknown, and the bar is at its highest.
const ENOUGH_CALM: usize = 100;

/// The most evidence at which a client could have been banned with `group`, which uses
/// `dictionary`: judged as the detector would have, after each slot of each visit.
pub fn peak(fit: &Fit, trail: &Trail<impl AsRef<[Step]>>, events: &[Event], dictionary: usize, group: &Profile) -> f32 {
    let steps = trail.steps.as_ref();
    let (mut peak, mut evidence, mut begin) = (f32::NEG_INFINITY, 0.0, 0);
    for (i, odds) in fit.odds(trail, dictionary).enumerate() {
        if steps[i].previous == START {
            (evidence, begin) = (fit.prior(dictionary), i);
        }
        evidence += odds.ln();
        let slot_ends = events.get(i + 1).is_none_or(|next| next.time / SLOT_S != events[i].time / SLOT_S);
        if evidence > peak
            && slot_ends
            && group.gains_enough(i + 1 - begin, evidence)
            && lasts(&events[begin..=i])
            && !group.is_crawler(&events[begin..=i])
        {
            peak = evidence;
        }
    }
    peak
}

/// The threshold for a group against which the calm clients reached `peaks`.
pub fn threshold(peaks: &[f32], tuning: &tuning::Script) -> f32 {
    if peaks.len() < ENOUGH_CALM {
        return tuning.max_threshold;
    }
    let price = (peaks.len() as f32 * tuning.unit_share).max(MIN_PRICE);
    let cost = |&bar: &f32| peaks.iter().filter(|&&peak| peak > bar).count() as f32 + price * bar;
    let bars = (tuning.min_threshold as u8..=tuning.max_threshold as u8).map(f32::from);
    bars.min_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap_or(tuning.max_threshold)
}
