//! Whether clients wait at random between requests, or follow a timer.

use crate::detector::terms::Spared;
use crate::detector::traffic::Event;
use crate::detector::tuning;

/// Waits are judged when one member in this many, and at least this many members, have this many waits.
const MEMBERS_PER_TIMED: usize = 4;
const MIN_TIMED: usize = 5;
const MIN_WAITS: usize = 3;
/// A wait under this share of the client's mean is within a burst.
const BURST_SHARE: f32 = 0.25;
/// A log of whole seconds cannot show bursts that are shorter than this many.
const MIN_BURST_S: f32 = 0.5;

/// Whether the typical member's waits vary as random ones do, rather than follow a timer.
pub fn waits_at_random<'a>(
    members: impl ExactSizeIterator<Item = &'a [Event]>,
    tuning: &tuning::Shape,
) -> Result<bool, Spared> {
    let enough = (members.len() / MEMBERS_PER_TIMED).max(MIN_TIMED);
    let mut variations: Vec<f32> = members.filter_map(variation).collect();
    if variations.len() < enough {
        return Err(Spared::TooEarly);
    }
    variations.sort_unstable_by(f32::total_cmp);
    Ok(variations[variations.len() / 2] > tuning.timer_variation)
}

/// The deviation of a client's waits over their mean. Requests in one burst count as one.
pub fn variation(events: &[Event]) -> Option<f32> {
    let mut waits: Vec<f32> = events.windows(2).map(|pair| pair[1].time.abs_diff(pair[0].time) as f32).collect();
    let mean = |waits: &[f32]| waits.iter().sum::<f32>() / waits.len() as f32;
    let burst = BURST_SHARE * mean(&waits);
    waits.retain(|&wait| wait >= burst || burst < MIN_BURST_S);
    let mean = mean(&waits);
    let squares: f32 = waits.iter().map(|wait| (wait - mean).powi(2)).sum();
    (waits.len() >= MIN_WAITS)
        .then(|| if mean > 0.0 { (squares / (waits.len() - 1) as f32).sqrt() / mean } else { 1.0 })
}
