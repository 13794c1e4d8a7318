//! Bots that play recorded visits, one after another.
//!
//! One replayed visit is a visit, and is never banned. What shows is a splice: two stretches that
//! many others send too, to the second, joined in a way that nobody else's are. People load the same
//! pages, but no two think for the same time, again and again.

use ahash::{AHashMap, AHashSet};

use super::{Pattern, Trails, by_others, tally, wait};
use crate::detector::terms::Spared;
use crate::detector::traffic::event::Event;
use crate::detector::tuning;

/// A wait of this long is a person's, not a browser's.
const PAUSE_S: u32 = 4;
/// The copied pauses come in at least this many different lengths.
const MIN_LENGTHS: usize = 4;
/// A wait is copied if this percentage of those who take its three paths wait exactly as long. People never agree so.
const COPIED_PERCENT: u32 = 70;
/// At least this percentage of the members send a copied pause, so that a few cannot speak for a crowd.
const PAUSERS_PERCENT: usize = 20;
/// If over this percentage began with one path, they are a crowd that follows one link.
const ENTRANCE_PERCENT: usize = 90;
/// A phrase that the calm never showed is taken to have had this many copies there.
const UNSEEN_COPIES: f32 = 0.5;
/// A recording begins with a phrase that this many clients began with. Only their first visit shows it.
const OPENINGS: u32 = 4;
/// The phrases on both sides of a splice have this many times the copies of those across it.
const SPLICE_TIMES: u32 = 4;
/// The evidence of a phrase that is recorded or spliced, and against of one that is the client's own.
const PHRASE_WEIGHT: f32 = 1.0;

/// Three paths in a row, and the two waits between them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Phrase {
    paths: [u32; 3],
    first_wait: u32,
    last_wait: u32,
}

pub struct Replay {
    phrases: AHashMap<Phrase, u32>,
    /// For the phrases that have enough copies: how many they would have if the window were calm.
    usual: AHashMap<Phrase, f32>,
    /// How many clients began with each phrase.
    openings: AHashMap<Phrase, u32>,
    tuning: &'static tuning::Patterns,
}

fn phrases(events: &[Event]) -> impl Iterator<Item = Phrase> {
    events.windows(3).map(|three| Phrase {
        paths: [three[0].path, three[1].path, three[2].path],
        first_wait: wait(three),
        last_wait: wait(&three[1..]),
    })
}

impl Replay {
    pub fn new(unclaimed: &Trails<'_>, calm: &Trails<'_>, tuning: &'static tuning::Patterns) -> Self {
        let phrases_of = |trails: &Trails<'_>| trails.iter().map(|events| events.len()).sum::<usize>() as f32;
        let scale = phrases_of(unclaimed) / phrases_of(calm).max(1.0);
        let counts = tally(unclaimed.iter().flat_map(|events| phrases(events)));
        let common = counts.iter().filter(|&(_, &count)| count >= tuning.copies);
        let mut usual: AHashMap<Phrase, f32> = common.map(|(&phrase, _)| (phrase, UNSEEN_COPIES * scale)).collect();
        if !usual.is_empty() {
            calm.iter()
                .flat_map(|events| phrases(events))
                .for_each(|phrase| _ = usual.get_mut(&phrase).map(|usual| *usual += scale));
        }
        Self {
            phrases: counts,
            usual,
            openings: tally(unclaimed.iter().filter_map(|events| phrases(events).next())),
            tuning,
        }
    }
}

impl Pattern for Replay {
    fn weights(&self, events: &[Event], counted: bool) -> Vec<f32> {
        let own: Vec<Phrase> = phrases(events).collect();
        let copies: Vec<u32> = own.iter().map(|phrase| by_others(&self.phrases, phrase, &own, counted)).collect();
        let is_recorded = |n: usize| {
            copies[n] >= self.tuning.copies
                && self.usual.get(&own[n]).is_some_and(|usual| copies[n] as f32 >= self.tuning.novelty_times * usual)
        };
        // Two phrases span a splice, and what follows it is how others begin.
        let is_splice = |n: usize| {
            let bar = copies[n - 1].min(copies[n + 2]);
            bar >= self.tuning.copies
                && self.openings.get(&own[n + 2]).is_some_and(|&count| count >= OPENINGS)
                && SPLICE_TIMES * copies[n].max(copies[n + 1]) <= bar
                && (0..n).any(is_recorded)
                && (n + 2..own.len()).any(is_recorded)
        };
        let splices: Vec<usize> = (1..own.len().saturating_sub(2)).filter(|&n| is_splice(n)).collect();
        let weight = |n: usize| match () {
            () if splices.is_empty() => 0.0,
            () if splices.contains(&n) || splices.contains(&n.wrapping_sub(1)) => PHRASE_WEIGHT,
            () if is_recorded(n) => PHRASE_WEIGHT,
            () if copies[n] >= self.tuning.copies => 0.0,
            () => -PHRASE_WEIGHT,
        };
        [0.0; 2].into_iter().chain((0..own.len()).map(weight)).collect()
    }

    fn test(&self, members: &Trails<'_>, _: &Trails<'_>) -> Result<f64, Spared> {
        let all = || members.iter().flat_map(|events| phrases(events));
        let (timed, untimed) = (tally(all()), tally(all().map(|phrase| phrase.paths)));
        let is_copied = |phrase: &Phrase| {
            phrase.last_wait >= PAUSE_S
                && timed[phrase] >= self.tuning.copies
                && 100 * timed[phrase] >= COPIED_PERCENT * untimed[&phrase.paths]
        };
        let pauses: AHashSet<Phrase> = all().filter(is_copied).collect();
        // A timer's waits are copied too, but come in few lengths.
        let lengths = tally(pauses.iter().map(|phrase| phrase.last_wait));
        let is_varied =
            lengths.len() >= MIN_LENGTHS && lengths.values().all(|&count| 2 * count as usize <= pauses.len());
        let pausers = members.iter().filter(|events| phrases(events).any(|phrase| pauses.contains(&phrase))).count();
        let has_one_entrance = tally(members.iter().map(|events| events[0].path))
            .values()
            .any(|&count| 100 * count as usize > ENTRANCE_PERCENT * members.len());
        if has_one_entrance
            || pauses.len() < self.tuning.min_pauses
            || !is_varied
            || 100 * pausers < PAUSERS_PERCENT * members.len()
        {
            return Err(Spared::Ordered);
        }
        Ok(tally(members.iter().copied().flatten().map(|event| event.path)).len() as f64)
    }
}
