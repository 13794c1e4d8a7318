//! More of the usual visitors ask for more of everything that visitors ask for, and in the same order.

use ahash::AHashSet;

use super::{Background, Sight};
use crate::detector::cohort::{Calm, Cohort, Member, mix, rate};
use crate::detector::told::CohortKind;
use crate::detector::traffic::Event;

/// Order is looked for in the clients that send this share of the load, so that bystanders cannot lend it.
const HEAVY_SHARE: f32 = 0.7;
/// Visitors take fewer different steps than they would in no order, by this many standard errors.
const ORDERED_ERRORS: f32 = 1.5;

pub fn is_shown(cohort: &Cohort<'_>, background: Background<'_>) -> bool {
    let trails = || cohort.members.iter().map(|member| member.events);
    let has_favourites = || mix::has_favourites(trails()) && mix::is_shared(trails());
    let is_like_calm = match mix::keeps_staples(background.everyone, background.calm) {
        None => has_favourites(),
        // Beside a heavier cohort, the staples lose their share whoever the rest are.
        Some(is_kept) if cohort.kind == CohortKind::Ordinary => is_kept || has_favourites(),
        // Any rush has some visitors who happen to look unusual, but they have favourites too.
        Some(is_kept) => is_kept && mix::is_uneven(trails()),
    };
    // A CDN deals one visit out to many addresses, which leaves no order.
    let is_in_order = || {
        background.sight != Sight::Clients
            || [&cohort.members, background.everyone].into_iter().any(|members| is_ordered(members, background.calm))
    };
    cohort.kind != CohortKind::Fast && is_like_calm && is_in_order()
}

/// Whether those of `members` that send most of their load take the steps that others take.
fn is_ordered(members: &[Member<'_>], calm: &Calm) -> bool {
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
    taken < mixed - ORDERED_ERRORS * mixed.sqrt()
}
