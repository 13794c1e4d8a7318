//! Of the people whom a link brings to one page, some go on to the rest of the site.
//!
//! A bot may mix ordinary requests in too, but then it ends on the page as often as it begins there.

use super::Background;
use crate::detector::cohort::contrast::{Contrast, Counted};
use crate::detector::traffic::Event;

/// A request is part of the excess from this weight on, as a natural log.
const EXCESS_WEIGHT: f32 = 1.0;
/// This share of those who came that way went on, and this many standard errors more than chance explains.
const MIN_SHARE: f32 = 0.04;
const MIN_ERRORS: f32 = 3.0;
/// The ordinary visitors who come the same way are taken to be this many times as many as in the calm.
const MARGIN: f32 = 2.0;

/// Whether the first and the last request of `trail` are part of the excess.
fn ends(contrast: &Contrast, trail: &[Event], counted: Counted) -> (bool, bool) {
    let mut in_excess = contrast.weights(trail, counted).map(|weight| weight >= EXCESS_WEIGHT);
    let first = in_excess.next().unwrap_or(false);
    (first, in_excess.last().unwrap_or(first))
}

pub fn share(background: Background<'_>) -> Option<f32> {
    let contrast = &background.sorter.contrast;
    let (mut came, mut went_on, mut variance) = (0.0, 0.0, 1.0);
    for member in background.everyone.iter().filter(|member| member.record.first_seen >= background.arrivals_since()) {
        let (first, last) = ends(contrast, member.events, Counted::InPresent);
        came += f32::from(first) * member.stands_for;
        went_on += (f32::from(first) - f32::from(last)) * member.stands_for;
        variance += f32::from(first != last) * member.stands_for.powi(2);
    }
    let ordinary =
        background.calm.events().filter(|trail| ends(contrast, trail, Counted::InCalm) == (true, false)).count();
    went_on -= MARGIN * ordinary as f32 * background.arrivals_per_calm_client();
    let is_shown = went_on >= MIN_SHARE * came && went_on >= MIN_ERRORS * f32::sqrt(variance);
    (is_shown && !background.calm.is_empty()).then(|| went_on / came)
}
