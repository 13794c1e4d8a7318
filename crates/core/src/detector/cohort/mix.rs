//! The shape of what some clients ask for, whatever the site.

use ahash::AHashMap;

use super::contrast::Senders;
use crate::detector::traffic::Event;

/// Visitors' much-asked targets are asked for at least this many times as often as their less-asked
/// ones, quartile against quartile. A list that is drawn from evenly gives under 3.
const FAVOURITES_SPREAD: u32 = 4;
/// Fewer repeated targets than this show no shape.
const MIN_TARGETS: usize = 20;
/// A medley has at least this many evenly used folders and kinds of file.
const MEDLEY_PLACES: f32 = 2.5;

fn counts<'a>(trails: impl Iterator<Item = &'a [Event]>, key: impl Fn(Event) -> u32) -> Vec<u32> {
    let mut counts = AHashMap::<u32, u32>::new();
    trails.flatten().for_each(|&event| *counts.entry(key(event)).or_default() += 1);
    let mut counts: Vec<u32> = counts.into_values().collect();
    counts.sort_unstable();
    counts
}

/// Whether a few targets are far more popular than the many others, as they are among any site's visitors.
pub fn has_favourites<'a>(trails: impl Iterator<Item = &'a [Event]>) -> bool {
    spread(trails) >= FAVOURITES_SPREAD as f32
}

pub fn spread<'a>(trails: impl Iterator<Item = &'a [Event]>) -> f32 {
    // Targets that come once are left out, or made-up paths would pass for a long tail.
    let counts: Vec<u32> = counts(trails, |event| event.target).into_iter().filter(|&count| count > 1).collect();
    let total: u32 = counts.iter().sum();
    let quantile = |share: f32| {
        let mut below = 0;
        let reaches = |count: &&u32| {
            below += **count;
            below as f32 >= share * total as f32
        };
        counts.iter().find(reaches).copied().unwrap_or(1) as f32
    };
    if counts.len() < MIN_TARGETS { 1.0 } else { quantile(0.85) / quantile(0.15) }
}

/// The share of the requests that are for a target that two or more clients ask for.
pub fn shared_share<'a>(trails: impl Iterator<Item = &'a [Event]> + Clone) -> f32 {
    let senders = Senders::count(trails.clone(), |event| event.target);
    let shared = trails.clone().flatten().filter(|event| senders.of(event.target) > 1).count();
    shared as f32 / trails.flatten().count().max(1) as f32
}

/// Whether the requests range over several folders and kinds of file, as a list copied from a site does.
pub fn is_medley<'a>(trails: impl Iterator<Item = &'a [Event]>) -> bool {
    let counts = counts(trails, Event::neighbourhood);
    let (total, squares) = counts
        .iter()
        .fold((0.0, 0.0), |(total, squares), &count| (total + count as f32, squares + (count as f32).powi(2)));
    total * total >= MEDLEY_PLACES * squares
}
