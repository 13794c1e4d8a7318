//! Botnets that do not draw at random from one dictionary.
//!
//! A pattern weighs each request of a client, as a dictionary does, and has a test of its group that
//! no honest crowd should pass. Calibration and the conditions for a ban are the same for both.

mod private;
mod replay;
mod walk;

use ahash::AHashMap;

use crate::detector::terms::{Sign, Spared};
use crate::detector::traffic::event::Event;
use crate::detector::tuning::Tuning;

/// A shorter trail shows no pattern.
pub const MIN_EVENTS: usize = 6;

pub type Trails<'a> = [&'a [Event]];

pub trait Pattern: Send + Sync {
    /// Each event's part in the evidence. `counted` says that they are among the trails that it was learned from.
    fn weights(&self, events: &[Event], counted: bool) -> Vec<f32>;

    /// Whether `members` are a botnet, given the trails of everyone else, past and present.
    /// If so, about how many messages they use.
    fn test(&self, members: &Trails<'_>, others: &Trails<'_>) -> Result<f64, Spared>;

    fn evidence(&self, events: &[Event], counted: bool) -> f32 {
        if events.len() < MIN_EVENTS { 0.0 } else { self.weights(events, counted).iter().sum() }
    }
}

/// Learns a pattern from the `unclaimed` trails: those of the window's clients that no dictionary has claimed.
pub type Learn = fn(unclaimed: &Trails<'_>, calm: &Trails<'_>, tuning: &'static Tuning) -> Box<dyn Pattern>;

pub const ALL: [(Sign, Learn); 3] = [
    (Sign::PrivateDictionaries, |_, _, tuning| Box::new(private::Private(tuning))),
    (Sign::Walk, |unclaimed, _, tuning| Box::new(walk::Walk::new(unclaimed, &tuning.patterns))),
    (Sign::Replay, |unclaimed, calm, tuning| Box::new(replay::Replay::new(unclaimed, calm, &tuning.patterns))),
];

fn tally<K: std::hash::Hash + Eq>(keys: impl Iterator<Item = K>) -> AHashMap<K, u32> {
    let mut counts = AHashMap::new();
    keys.for_each(|key| *counts.entry(key).or_default() += 1);
    counts
}

/// How often `key` is in `counts`, leaving out the `own` keys of a trail that was `counted`.
fn by_others<K: std::hash::Hash + Eq>(counts: &AHashMap<K, u32>, key: &K, own: &[K], counted: bool) -> u32 {
    let all = counts.get(key).copied().unwrap_or(0);
    if counted && all > 0 { all.saturating_sub(own.iter().filter(|&own| own == key).count() as u32) } else { all }
}

fn wait(pair: &[Event]) -> u32 {
    pair[1].time.abs_diff(pair[0].time)
}
