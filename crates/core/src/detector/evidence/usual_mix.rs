//! More of the usual visitors ask for more of everything that visitors ask for, and in the same order.

use ahash::{AHashMap, AHashSet};

use super::{Background, Sight};
use crate::detector::cohort::contrast::Senders;
use crate::detector::cohort::{Cohort, Member, mix};
use crate::detector::told::CohortKind;
use crate::detector::traffic::Event;

/// The site's staples are this many of the paths that most calm clients asked for, by at least this many each.
const STAPLES: usize = 30;
const MIN_CLIENTS: u32 = 2;
/// With fewer staples than this, the calm says too little.
const MIN_STAPLES: usize = 5;
/// On average, a staple keeps this much of its share of the load.
const KEPT_SHARE: f32 = 0.5;
/// Visitors take fewer different steps than this share of those that they would in a shuffled order.
const ORDERED_STEPS: f32 = 0.9;

pub fn is_shown(cohort: &Cohort<'_>, background: Background<'_>) -> bool {
    let has_favourites = |members: &[Member<'_>]| mix::has_favourites(members.iter().map(|member| member.events));
    let is_like_calm = match kept_share(background) {
        Some(share) if share >= KEPT_SHARE => true,
        // Beside a heavier cohort, the staples lose their share whoever the rest are.
        Some(_) => cohort.kind == CohortKind::Ordinary && has_favourites(&cohort.members),
        None => has_favourites(&cohort.members),
    };
    if std::env::var_os("BBDEBUG").is_some() {
        eprintln!(
            "     mix {:?} all-spread {:.1} shared {:.2} order {}",
            kept_share(background),
            mix::spread(background.everyone.iter().map(|m| m.events)),
            mix::shared_share(background.everyone.iter().map(|m| m.events)),
            is_ordered(&cohort.members)
        );
    }
    // A CDN deals one visit out to many addresses, which leaves no order.
    cohort.kind != CohortKind::Fast
        && is_like_calm
        && (background.sight != Sight::Clients || is_ordered(&cohort.members))
}

/// How much of their share of the load the staples have kept, if the calm shows enough of them.
fn kept_share(background: Background<'_>) -> Option<f32> {
    let senders = Senders::count(background.calm.events(), |event| event.path);
    let mut before = AHashMap::<u32, f32>::new();
    background.calm.events().flatten().for_each(|event| *before.entry(event.path).or_default() += 1.0);
    let mut staples: Vec<(u32, u32)> =
        before.keys().map(|&path| (senders.of(path), path)).filter(|&(clients, _)| clients >= MIN_CLIENTS).collect();
    staples.sort_unstable_by(|a, b| b.cmp(a));
    staples.truncate(STAPLES);

    let (mut now, mut total) = (AHashMap::from_iter(staples.iter().map(|&(_, path)| (path, 0.0))), 0.0);
    for member in background.everyone.iter().filter(|member| !member.events.is_empty()) {
        let each = member.rate / member.events.len() as f32;
        member.events.iter().for_each(|event| _ = now.get_mut(&event.path).map(|rate| *rate += each));
        total += member.rate;
    }
    let calm_total = background.calm.requests() as f32;
    let kept = |&(_, path): &(u32, u32)| {
        f32::min(1.0, now[&path] / f32::max(total, f32::EPSILON) * calm_total / before[&path])
    };
    (staples.len() >= MIN_STAPLES).then(|| staples.iter().map(kept).sum::<f32>() / staples.len() as f32)
}

/// Whether neighbouring requests go together more than far-apart ones do.
fn is_ordered(members: &[Member<'_>]) -> bool {
    let (mut taken, mut mixed) = (AHashSet::new(), AHashSet::new());
    let step = |from: &Event, to: &Event| (from.path, to.path);
    // A visit is short, so its requests go with one another at any distance: the other end is another member's.
    for (member, other) in members.iter().zip(members.iter().cycle().skip(1)) {
        for (place, pair) in member.events.windows(2).enumerate() {
            taken.insert(step(&pair[0], &pair[1]));
            mixed.extend(other.events.get(place % other.events.len().max(1)).map(|to| step(&pair[0], to)));
        }
    }
    (taken.len() as f32) < ORDERED_STEPS * mixed.len() as f32
}
