//! Bots with disjoint dictionaries. As the paper remarks, each gives itself away by repeating so much.
//!
//! An app that polls its own addresses repeats as much. But those are nobody else's business, while
//! a bot's were learned from the site, so visitors ask for them too.

use std::ops::Range;

use super::{Pattern, Trails, tally};
use crate::detector::cohort::timing::waits_at_random;
use crate::detector::terms::Spared;
use crate::detector::traffic::event::Event;
use crate::detector::tuning::Tuning;

/// The evidence of a repeat and of a new request. A client gains only if well over half of its requests are repeats.
const REPEAT_WEIGHT: f32 = 0.6;
const NEW_WEIGHT: f32 = -0.8;
/// A message is private if at most this many members have it, since two may share one by chance.
const MAX_OWNERS: u32 = 2;
/// Random picks repeat at once between these many times as often as expected.
const RANDOM_TIMES: Range<f64> = 0.7..1.4;
/// Waits of up to this many seconds cannot be told from a timer's in a log of whole seconds.
const RAPID_S: u32 = 1;

pub struct Private(pub &'static Tuning);

impl Pattern for Private {
    /// A repeat counts for it, and anything new against.
    fn weights(&self, events: &[Event], _: bool) -> Vec<f32> {
        let weight = |(place, event): (usize, &Event)| {
            if events[..place].iter().any(|old| old.target == event.target) { REPEAT_WEIGHT } else { NEW_WEIGHT }
        };
        events.iter().enumerate().map(weight).collect()
    }

    fn test(&self, members: &Trails<'_>, others: &Trails<'_>) -> Result<f64, Spared> {
        let own = |events: &[Event]| tally(events.iter().map(|event| event.target));
        let dictionaries: Vec<_> = members.iter().map(|events| own(events)).collect();
        let owners = tally(dictionaries.iter().flat_map(|dictionary| dictionary.keys().copied()));
        let private = owners.values().filter(|&&count| count <= MAX_OWNERS).count();
        if private * 2 < dictionaries.iter().map(|dictionary| dictionary.len()).sum() {
            return Err(Spared::SeldomRepeats);
        }
        // Random picks repeat at once as often as at any distance. A reload or a round of polls does not.
        let chance = |dictionary: &ahash::AHashMap<u32, u32>, length: f64| {
            dictionary.values().map(|&count| f64::from(count * (count - 1))).sum::<f64>() / length
        };
        let varied = || members.iter().zip(&dictionaries).filter(|(_, dictionary)| dictionary.len() > 1);
        let expected: f64 = varied().map(|(events, dictionary)| chance(dictionary, events.len() as f64)).sum();
        let seen =
            varied().flat_map(|(events, _)| events.windows(2)).filter(|pair| pair[0].target == pair[1].target).count()
                as f64;
        if varied().count() * 2 < members.len()
            || !(RANDOM_TIMES.start * expected..RANDOM_TIMES.end * expected).contains(&seen)
        {
            return Err(Spared::Ordered);
        }
        if !waits_at_random(members.iter().copied(), &self.0.shape)? && !is_rapid(members) {
            return Err(Spared::OnTimer);
        }
        let fetched_once = others
            .iter()
            .flat_map(|events| own(events).into_iter().filter(|&(_, count)| count == 1).map(|(message, _)| message));
        let public = tally(fetched_once.filter(|message| owners.contains_key(message))).len();
        if public < self.0.patterns.public_messages
            || (public as f64) < self.0.patterns.public_share * owners.len() as f64
        {
            return Err(Spared::NoSharedDictionary);
        }
        Ok(owners.len() as f64)
    }
}

/// Whether most waits are too short to show a timer.
fn is_rapid(members: &Trails<'_>) -> bool {
    let waits = || members.iter().flat_map(|events| events.windows(2)).map(super::wait);
    waits().filter(|&wait| wait <= RAPID_S).count() * 2 > waits().count()
}
