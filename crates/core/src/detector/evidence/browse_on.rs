//! Of the people whom a link brings to one page, some go on to the rest of the site.
//!
//! A bot may mix ordinary requests in too, but then it ends on the page as often as it begins there.

use super::{Finding, Subject};
use crate::detector::cohort::contrast::Counted;
use crate::detector::traffic::Event;

/// The ordinary visitors who come the same way are taken to be this many times as many as in the calm.
const MARGIN: f32 = 2.0;

pub fn find(subject: &Subject<'_>) -> Option<Finding> {
    let (background, tuning) = (subject.background, &subject.background.tuning.people);
    // Whether members leave says more, where it can be told.
    let is_fleeting = subject.found.iter().any(|found| matches!(found, Finding::ComeOnce | Finding::TooEarly));
    if !is_fleeting || subject.cohort.script.is_some() || background.calm.is_empty() {
        return None;
    }
    // Whether the first request of a trail, and its last page, are part of the excess. A page's assets are the whole site's.
    let ends = |trail: &[Event], counted| {
        let weights = background.sorter.contrast.weights(trail, counted).zip(trail).enumerate();
        let pages = weights.filter(|&(place, (_, event))| place == 0 || !event.is_asset());
        let mut in_excess = pages.map(|(_, (weight, _))| weight >= tuning.excess_weight);
        let first = in_excess.next().unwrap_or(false);
        (first, in_excess.last().unwrap_or(first))
    };
    let (mut came, mut went_on, mut variance) = (0.0, 0.0, 1.0);
    for member in background.everyone.iter().filter(|member| member.record.first_seen >= background.arrivals_since()) {
        let (first, last) = ends(member.events, Counted::InPresent);
        came += f32::from(first) * member.stands_for;
        went_on += (f32::from(first) - f32::from(last)) * member.stands_for;
        variance += f32::from(first != last) * member.stands_for.powi(2);
    }
    let ordinary = background.calm.events().filter(|trail| ends(trail, Counted::InCalm) == (true, false)).count();
    went_on -= MARGIN * ordinary as f32 * background.arrivals_per_calm_client();
    let is_shown = went_on >= tuning.browse_on_share * came && went_on >= tuning.browse_on_errors * f32::sqrt(variance);
    is_shown.then(|| Finding::BrowseOn { share: (went_on / came).into() })
}
