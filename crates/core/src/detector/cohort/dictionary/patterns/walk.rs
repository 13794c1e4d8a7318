//! Bots that walk one list in order, each from a place of its own.
//!
//! People follow an order too: a course, a gallery, a film. But they begin at a page, and their
//! browsers fetch a page's assets at once. A walker begins anywhere, and waits before a stylesheet as
//! long as before a page.

use ahash::AHashMap;

use super::{Pattern, Trails, by_others, tally, wait};
use crate::detector::terms::Spared;
use crate::detector::traffic::event::Event;
use crate::detector::tuning;

/// A step is on the list if this many others, and most who could, took it.
const MIN_TAKERS: u32 = 3;
/// A request is prompt if it follows the one before within this long.
const PROMPT_S: u32 = 1;
/// A message is an asset if this share of the visitors' requests for it are prompt.
const PROMPT_SHARE: f64 = 0.5;
/// The evidence of a slow step on the list, and against of a step off it. A ban takes about seven.
const STEP_WEIGHT: f32 = 1.5;
/// Walkers fetch assets promptly at most this many times as often as anything else, with this share of the assets more for chance.
const ELSEWHERE_TIMES: f64 = 2.0;
const CHANCE_SHARE: f64 = 0.05;
/// They begin at an asset at least this share as often as they fetch one. People never do.
const BEGINNING_SHARE: f64 = 0.5;
/// No entrance is that of more than one member in this many, and this many more by chance.
const MEMBERS_PER_ENTRANCE: usize = 10;
const CHANCE_ENTRANCES: usize = 3;
/// Over this percentage of their steps go to another folder or kind of file. A gallery's or a film's do not.
const MIXED_PERCENT: usize = 25;

/// Two targets in a row.
#[derive(PartialEq, Eq, Hash)]
struct Step {
    from: u32,
    to: u32,
}

/// How often visitors fetched a message, and how often promptly.
#[derive(Default)]
struct Fetches {
    all: f64,
    prompt: f64,
}

pub struct Walk {
    steps: AHashMap<Step, u32>,
    departures: AHashMap<u32, u32>,
    tuning: &'static tuning::Patterns,
}

fn steps(events: &[Event]) -> impl Iterator<Item = Step> {
    events.windows(2).map(|pair| Step { from: pair[0].target, to: pair[1].target })
}

impl Walk {
    pub fn new(unclaimed: &Trails<'_>, tuning: &'static tuning::Patterns) -> Self {
        let all = || unclaimed.iter().flat_map(|events| steps(events));
        Self { steps: tally(all()), departures: tally(all().map(|step| step.from)), tuning }
    }
}

impl Pattern for Walk {
    /// A prompt step on the list says nothing, since a browser might take it too.
    fn weights(&self, events: &[Event], counted: bool) -> Vec<f32> {
        let own: Vec<Step> = steps(events).collect();
        let weight = |(step, pair): (&Step, &[Event])| {
            let (taken, could) =
                (by_others(&self.steps, step, &own, counted), self.departures.get(&step.from).copied().unwrap_or(0));
            match taken >= MIN_TAKERS && 2 * taken >= could && step.from != step.to {
                true if wait(pair) > PROMPT_S => STEP_WEIGHT,
                true => 0.0,
                false => -STEP_WEIGHT,
            }
        };
        [0.0].into_iter().chain(own.iter().zip(events.windows(2)).map(weight)).collect()
    }

    fn test(&self, members: &Trails<'_>, others: &Trails<'_>) -> Result<f64, Spared> {
        let mut fetches: AHashMap<u32, Fetches> = AHashMap::new();
        for pair in others.iter().flat_map(|events| events.windows(2)) {
            let Fetches { all, prompt } = fetches.entry(pair[1].target).or_default();
            (*all, *prompt) = (*all + 1.0, *prompt + f64::from(wait(pair) <= PROMPT_S));
        }
        others
            .iter()
            .filter_map(|events| events.first())
            .for_each(|first| fetches.entry(first.target).or_default().all += 1.0);
        let promptness = |event: &Event| {
            fetches
                .get(&event.target)
                .map(|Fetches { all, prompt }| prompt / all)
                .filter(|&share| share >= PROMPT_SHARE)
        };
        let pairs = || members.iter().flat_map(|events| events.windows(2));
        let parts = || pairs().filter(|pair| promptness(&pair[1]).is_some());
        let share = parts().count() as f64 / pairs().count() as f64;
        let (seen, expected) = (
            parts().filter(|pair| wait(pair) <= PROMPT_S).count() as f64,
            parts().filter_map(|pair| promptness(&pair[1])).sum::<f64>(),
        );
        let elsewhere = pairs().filter(|pair| promptness(&pair[1]).is_none() && wait(pair) <= PROMPT_S).count() as f64
            / pairs().count() as f64
            / (1.0 - share);
        let is_indifferent = seen < self.tuning.prompt_parts_share * expected
            && seen < (ELSEWHERE_TIMES * elsewhere + CHANCE_SHARE) * parts().count() as f64;

        let entrances = tally(members.iter().map(|events| events[0].target));
        let at_assets =
            members.iter().filter(|events| promptness(&events[0]).is_some()).count() as f64 / members.len() as f64;
        let begins_anywhere = at_assets >= BEGINNING_SHARE * share
            && entrances
                .values()
                .all(|&count| count as usize <= CHANCE_ENTRANCES + members.len() / MEMBERS_PER_ENTRANCE);
        let known = pairs().filter(|pair| fetches.contains_key(&pair[1].target)).count();
        let is_mixed = 100
            * pairs().filter(|pair| (pair[0].folder(), pair[0].kind) != (pair[1].folder(), pair[1].kind)).count()
            > MIXED_PERCENT * pairs().count();
        let has_assets = is_mixed
            && parts().count() as f64 >= self.tuning.parts_share * known as f64
            && tally(parts().map(|pair| pair[1].target)).len() >= self.tuning.min_parts;
        if !(has_assets && is_indifferent && begins_anywhere) {
            return Err(Spared::Ordered);
        }
        Ok(tally(pairs().map(|pair| pair[1].target)).len() as f64)
    }
}
