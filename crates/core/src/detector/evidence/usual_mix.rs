//! More of the usual visitors ask for more of everything that visitors ask for, and in the same order.

use ahash::AHashSet;

use super::{Finding, Subject};
use crate::detector::cohort::{Addresses, Calm, Member, rate, shape};
use crate::detector::terms::CohortKind;
use crate::detector::traffic::Event;
use crate::detector::tuning;

/// Order is looked for in the clients that send this share of the load, so that bystanders cannot lend it.
const HEAVY_SHARE: f32 = 0.7;

pub fn find(&Subject { cohort, background, replays_pages, go_in_loops, .. }: &Subject<'_>) -> Option<Finding> {
    // A script that draws as visitors do has the usual mix too. It counts only if the addresses may be proxies.
    if cohort.script.is_some() && background.addresses == Addresses::OfClients && !background.calm.is_empty() {
        return None;
    }
    let tuning = &background.tuning.shape;
    let has_favourites = || shape::has_favourites(cohort.trails(), tuning) && shape::is_shared(cohort.trails(), tuning);
    let keeps_popular_paths = shape::keeps_popular_paths(background.everyone, background.calm, tuning);
    let is_like_calm = match keeps_popular_paths {
        // A list of pages that is loaded over and over has favourites too, in their assets. A proxy fetches those anew.
        None if background.addresses == Addresses::OfClients => {
            has_favourites() && !shape::refetch_assets(cohort.trails(), tuning)
        }
        None => has_favourites(),
        // Beside a heavier cohort, the staples lose their share whoever the rest are.
        Some(is_kept) if cohort.kind == CohortKind::Ordinary => is_kept || has_favourites(),
        // Any rush has some visitors who happen to look unusual, but they have favourites too.
        Some(is_kept) => is_kept && shape::is_uneven(cohort.trails(), tuning),
    };
    // A CDN deals one visit out to many addresses, which leaves no order.
    let is_in_order = || {
        background.addresses != Addresses::OfClients
            || [&cohort.members, background.everyone]
                .into_iter()
                .any(|members| is_ordered(members, background.calm, &background.tuning.people))
    };
    let is_found = cohort.kind != CohortKind::Fast && !replays_pages && !go_in_loops && is_like_calm && is_in_order();
    is_found.then_some(if keeps_popular_paths.is_some() { Finding::UsualMix } else { Finding::Favourites })
}

/// Whether those of `members` that send most of their load take the steps that others take.
fn is_ordered(members: &[Member<'_>], calm: &Calm, tuning: &tuning::People) -> bool {
    let mut heavy: Vec<&Member<'_>> = members.iter().collect();
    heavy.sort_by(|a, b| b.rate.total_cmp(&a.rate));
    let mut left = HEAVY_SHARE * rate(members);
    heavy.retain(|member| {
        let is_needed = left > 0.0;
        left -= member.rate;
        is_needed
    });
    let step = |from: &Event, to: &Event| (from.path, to.path);
    let mut taken: AHashSet<(u32, u32)> =
        calm.events().flat_map(|trail| trail.windows(2)).map(|pair| step(&pair[0], &pair[1])).collect();
    let (known, mut mixed) = (taken.len(), taken.clone());
    // A visit is short, so its requests go together at any distance: in no order, a step ends at another member's request.
    for (member, other) in heavy.iter().zip(heavy.iter().cycle().skip(1)) {
        for (place, pair) in member.events.windows(2).enumerate() {
            taken.insert(step(&pair[0], &pair[1]));
            mixed.extend(other.events.get(place % other.events.len().max(1)).map(|to| step(&pair[0], to)));
        }
    }
    let [taken, mixed] = [taken, mixed].map(|steps| (steps.len() - known) as f32);
    taken < mixed - tuning.ordered_errors * mixed.sqrt()
}
