//! Bots that walk one list in order, each from a place of its own.
//!
//! People follow an order too: a course, a gallery, a film. But they begin at a page, and their
//! browsers fetch a page's parts at once. A walker begins anywhere, and waits before a stylesheet as
//! long as before a page.

use ahash::AHashMap;

use super::{Pattern, Trails, by_others, tally, wait};
use crate::detector::told::Spared;
use crate::detector::traffic::event::Event;

/// A step is on the list if this many others, and most who could, took it.
const WITNESSES: u32 = 3;
/// A request is prompt if it follows the one before within this long.
const PROMPT_S: u32 = 1;
/// Of the group's requests for what visitors fetch too, at least this share, and this many different ones, are for parts of pages.
const PARTS: (f64, usize) = (0.17, 10);

pub struct Walk {
    steps: AHashMap<(u32, u32), u32>,
    departures: AHashMap<u32, u32>,
}

fn steps(events: &[Event]) -> impl Iterator<Item = (u32, u32)> {
    events.windows(2).map(|pair| (pair[0].target, pair[1].target))
}

impl Walk {
    pub fn new(suspects: &Trails<'_>) -> Self {
        let all = || suspects.iter().flat_map(|events| steps(events));
        Self { steps: tally(all()), departures: tally(all().map(|step| step.0)) }
    }
}

impl Pattern for Walk {
    /// A prompt step on the list says nothing, since a browser might take it too.
    fn weights(&self, events: &[Event], counted: bool) -> Vec<f32> {
        let own: Vec<(u32, u32)> = steps(events).collect();
        let weight = |(step, pair): (&(u32, u32), &[Event])| {
            let (taken, could) =
                (by_others(&self.steps, step, &own, counted), self.departures.get(&step.0).copied().unwrap_or(0));
            match taken >= WITNESSES && 2 * taken >= could && step.0 != step.1 {
                true if wait(pair) > PROMPT_S => 1.5,
                true => 0.0,
                false => -1.5,
            }
        };
        [0.0].into_iter().chain(own.iter().zip(events.windows(2)).map(weight)).collect()
    }

    fn test(&self, members: &Trails<'_>, others: &Trails<'_>) -> Result<f64, Spared> {
        // How often visitors fetched each message, and how often promptly.
        let mut habits: AHashMap<u32, (f64, f64)> = AHashMap::new();
        for pair in others.iter().flat_map(|events| events.windows(2)) {
            let (all, prompt) = habits.entry(pair[1].target).or_default();
            (*all, *prompt) = (*all + 1.0, *prompt + f64::from(wait(pair) <= PROMPT_S));
        }
        others
            .iter()
            .filter_map(|events| events.first())
            .for_each(|first| habits.entry(first.target).or_default().0 += 1.0);
        let promptness =
            |event: &Event| habits.get(&event.target).map(|(all, prompt)| prompt / all).filter(|&share| share >= 0.5);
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
        let is_indifferent = seen < 0.5 * expected && seen < (2.0 * elsewhere + 0.05) * parts().count() as f64;

        let entrances = tally(members.iter().map(|events| events[0].target));
        let at_parts =
            members.iter().filter(|events| promptness(&events[0]).is_some()).count() as f64 / members.len() as f64;
        let begins_anywhere =
            at_parts >= 0.5 * share && entrances.values().all(|&count| count as usize <= 3 + members.len() / 10);
        let known = pairs().filter(|pair| habits.contains_key(&pair[1].target)).count();
        let is_medley =
            4 * pairs().filter(|pair| (pair[0].folder(), pair[0].kind) != (pair[1].folder(), pair[1].kind)).count()
                > pairs().count();
        let has_parts = is_medley
            && parts().count() as f64 >= PARTS.0 * known as f64
            && tally(parts().map(|pair| pair[1].target)).len() >= PARTS.1;
        if !(has_parts && is_indifferent && begins_anywhere) {
            return Err(Spared::Ordered);
        }
        Ok(tally(pairs().map(|pair| pair[1].target)).len() as f64)
    }
}
