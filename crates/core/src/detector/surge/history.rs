//! The load of one host, or of the whole log, at five scales of time.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::detector::tuning;

/// Seconds in a slot of each scale. A rise that is too gentle for one is steep for a longer one.
pub const SLOTS_S: [u32; 5] = [10, 60, 300, 1800, 7200];
/// The place of the scale that reaches back two days.
const HALF_HOURS: usize = 3;
const DAY_S: u32 = 86_400;
/// Times of day that are this many seconds apart count as the same.
const SAME_TIME_S: u32 = 3600;
/// The present load is that of this many slots.
const RECENT: usize = 3;
/// Calm slots that a scale keeps, and that it needs before it knows what is usual.
const MAX_CALM: usize = 96;
const MIN_CALM: usize = 4;
/// They must also span this many seconds, or the first bots of a log that begins in mid-attack would pass for the calm.
const MIN_CALM_S: u32 = 120;
/// A longer scale needs this many requests more for a surge than the shortest does, as it sees more chance peaks.
const MORE_REQUESTS: [f32; SLOTS_S.len()] = [0.0, 100.0, 100.0, 600.0, 1700.0];
/// On a site whose slots hold this many requests, an empty one is an outage and not the calm.
const NEVER_SILENT: u32 = 20;
/// The level of an accepted crowd is forgotten with this half-life in seconds, once the load is below it.
const ACCEPTED_HALF_LIFE_S: f32 = 900.0;

/// A load that is far above the usual.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rise {
    pub onset: u32,
    /// Requests a second in calm times.
    pub usual: f32,
    /// The place in [`SLOTS_S`] of the shortest scale that shows it.
    pub scale: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct History {
    pub scales: [Scale; SLOTS_S.len()],
    /// Requests a second of a crowd that has stayed, which count as usual at every scale.
    pub accepted: f32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scale {
    /// The latest slots. The last is still filling.
    pub recent: VecDeque<Slot>,
    pub calm: VecDeque<Slot>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Slot {
    pub start: u32,
    pub requests: u32,
}

impl Scale {
    /// Moves on to the slot of `time`. Slots that end after `tainted_since` do not become calm.
    fn move_to(&mut self, time: u32, width: u32, tainted_since: Option<u32>) {
        let start = time - time % width;
        let furthest = start.saturating_sub((MAX_CALM + RECENT) as u32 * width);
        match self.recent.back() {
            Some(latest) if latest.start <= start => {}
            _ => self.recent = [Slot { start, requests: 0 }].into(),
        }
        while let Some(latest) = self.recent.back().filter(|latest| latest.start < start) {
            self.recent.push_back(Slot { start: (latest.start + width).max(furthest), requests: 0 });
            if self.recent.len() > RECENT
                && let Some(slot) = self.recent.pop_front()
                && tainted_since.is_none_or(|since| slot.start + width <= since)
                && !(slot.requests == 0 && self.is_never_silent())
            {
                self.calm.drain(..self.calm.len().saturating_sub(MAX_CALM - 1));
                self.calm.push_back(slot);
            }
        }
    }

    fn is_never_silent(&self) -> bool {
        self.calm.len() >= MIN_CALM && self.calm.iter().all(|slot| slot.requests >= NEVER_SILENT)
    }

    fn requests(&self) -> f32 {
        self.recent.iter().map(|slot| slot.requests as f32).sum()
    }

    fn seconds(&self, now: u32) -> f32 {
        self.recent.front().map_or(0, |oldest| now.saturating_sub(oldest.start)) as f32
    }

    /// The requests of a typical calm slot. A long scale with a short past takes the lower quartile
    /// for the median, since a slow rise may fill most of that past.
    fn typical(&self, width: u32) -> Option<f32> {
        let mut counts: Vec<u32> = self.calm.iter().map(|slot| slot.requests).collect();
        let is_short = width >= SLOTS_S[HALF_HOURS] && counts.len() < MAX_CALM / 2;
        let place = counts.len() / if is_short { 4 } else { 2 };
        (counts.len() >= MIN_CALM && counts.len() as u32 * width >= MIN_CALM_S)
            .then(|| *counts.select_nth_unstable(place).1 as f32)
    }

    /// The mean of the calm slots, with the busiest cut down: the median of a quiet site is 0.
    fn mean(&self, typical: f32) -> f32 {
        let clipped = self.calm.iter().map(|slot| (slot.requests as f32).min(2.0 * typical + 5.0));
        clipped.sum::<f32>() / self.calm.len() as f32
    }

    /// The start of the latest stretch that, as a whole, is furthest above `level` requests a slot,
    /// and whether the scale reaches back far enough to show the calm before it.
    fn onset(&self, level: f32) -> Option<(u32, bool)> {
        let (mut excess, mut best) = (0.0, None);
        for (back, slot) in self.calm.iter().chain(&self.recent).rev().enumerate() {
            excess += slot.requests as f32 - level;
            if best.is_none_or(|(most, _, _)| excess > most) {
                best = Some((excess, slot.start, back));
            }
        }
        best.map(|(_, start, back)| (start, back < MAX_CALM * 3 / 4))
    }
}

impl History {
    /// A load that has been nothing since the time `began`.
    pub fn new(began: u32) -> Self {
        let scale = |width: u32| Scale {
            recent: [Slot { start: began - began % width, requests: 0 }].into(),
            calm: VecDeque::new(),
        };
        Self { scales: SLOTS_S.map(scale), accepted: 0.0 }
    }

    /// Adds the `requests` of the 10 s from `time`.
    pub fn add(&mut self, time: u32, requests: u32, tainted_since: Option<u32>) {
        let elapsed = self.scales[0].recent.back().map_or(0, |latest| time.saturating_sub(latest.start));
        for (scale, width) in self.scales.iter_mut().zip(SLOTS_S) {
            scale.move_to(time, width, tainted_since);
            scale.recent.back_mut().into_iter().for_each(|slot| slot.requests = slot.requests.saturating_add(requests));
        }
        if self.accepted > self.rate(2, time + SLOTS_S[0]) {
            self.accepted *= 0.5_f32.powf(elapsed as f32 / ACCEPTED_HALF_LIFE_S);
        }
    }

    /// Requests a second of late, at one scale.
    pub fn rate(&self, scale: usize, now: u32) -> f32 {
        self.scales[scale].requests() / self.scales[scale].seconds(now).max(1.0)
    }

    /// Requests a second in calm times, by the shortest scale that knows.
    pub fn usual(&self) -> Option<f32> {
        self.usual_by_scale().next().map(|usual| usual.max(self.accepted))
    }

    /// The same by the longest, which a working day does not sway.
    pub fn usual_in_the_long_run(&self) -> Option<f32> {
        self.usual_by_scale().last()
    }

    fn usual_by_scale(&self) -> impl Iterator<Item = f32> {
        let scales = self.scales.iter().zip(SLOTS_S);
        scales.filter_map(|(scale, width)| Some(scale.mean(scale.typical(width)?) / width as f32))
    }

    /// The same from the slots before `onset` alone.
    pub fn usual_before(&self, onset: u32) -> Option<f32> {
        let mut earlier = self.clone();
        earlier.unlearn(onset);
        earlier.usual()
    }

    /// The requests from `onset` on, by the shortest scale that reaches back to it.
    pub fn requests_since(&self, onset: u32) -> u64 {
        let slots = |place: usize| self.scales[place].calm.iter().chain(&self.scales[place].recent);
        let place = (0..SLOTS_S.len()).find(|&place| slots(place).next().is_some_and(|oldest| oldest.start <= onset));
        let place = place.unwrap_or(0);
        slots(place).filter(|slot| slot.start + SLOTS_S[place] > onset).map(|slot| u64::from(slot.requests)).sum()
    }

    /// The most requests a second in any of the latest slots of 10 s, or of the earlier ones from `onset` on.
    pub fn peak_rate(&self, onset: Option<u32>) -> f32 {
        let Scale { recent, calm } = &self.scales[0];
        let earlier = calm.iter().filter(|slot| onset.is_some_and(|onset| slot.start >= onset));
        earlier.chain(recent).map(|slot| slot.requests).max().unwrap_or(0) as f32 / SLOTS_S[0] as f32
    }

    /// The most calm requests a second at about the times from `start` to `end` yesterday. A site's morning is no surge.
    fn yesterday(&self, start: u32, end: u32) -> f32 {
        let is_then =
            |slot: &&Slot| (start.saturating_sub(SAME_TIME_S)..=end + SAME_TIME_S).contains(&(slot.start + DAY_S));
        let then = self.scales[HALF_HOURS].calm.iter().filter(is_then);
        then.map(|slot| slot.requests).max().unwrap_or(0) as f32 / SLOTS_S[HALF_HOURS] as f32
    }

    pub fn rise(&self, now: u32, tuning: &tuning::Surge) -> Option<Rise> {
        self.scales.iter().zip(SLOTS_S).enumerate().find_map(|(place, (scale, width))| {
            let least = tuning.requests + MORE_REQUESTS[place];
            let typical = (scale.requests() >= least).then(|| scale.typical(width))??;
            let least_usual = self.accepted.max(self.yesterday(now.saturating_sub(scale.seconds(now) as u32), now));
            let expected = (typical / width as f32).max(least_usual) * scale.seconds(now);
            (scale.requests() >= (tuning.times * expected).max(expected + least)).then(|| {
                let usual = (scale.mean(typical) / width as f32).max(least_usual);
                // On a quiet site, chance alone lifts the load by half.
                let excess = scale.requests() / scale.seconds(now).max(1.0) - usual;
                let onset = self.onset((tuning.onset_times * usual).max(usual + excess / 10.0), place);
                Rise { onset: onset.unwrap_or(now), usual, scale: place }
            })
        })
    }

    /// A rise of the last half minute over the busier of the two whole minutes before this one, calm or not.
    pub fn jump(&self, now: u32, tuning: &tuning::Surge) -> Option<Rise> {
        let [latest, minutes, ..] = &self.scales;
        let onset = latest.recent.front()?.start;
        let before =
            minutes.recent.iter().filter(|slot| slot.start + SLOTS_S[1] <= onset).map(|slot| slot.requests).max()?;
        let usual = before as f32 / SLOTS_S[1] as f32;
        let expected = usual * latest.seconds(now);
        (latest.requests() >= (tuning.times * expected).max(expected + tuning.requests)).then_some(Rise {
            onset,
            usual,
            scale: 0,
        })
    }

    /// When the load passed `rate`, by the shortest scale that shows it.
    fn onset(&self, rate: f32, longest: usize) -> Option<u32> {
        let onset = |place: usize| self.scales[place].onset(rate * SLOTS_S[place] as f32);
        let rough = onset(longest)?.0;
        let is_near = |&(start, is_shown): &(u32, bool)| is_shown && start < rough + SLOTS_S[longest];
        Some((0..longest).find_map(|place| onset(place).filter(is_near)).map_or(rough, |(start, _)| start))
    }

    /// Whether a rise from `usual` requests a second still shows at `scale`.
    pub fn is_high(&self, usual: f32, scale: usize, now: u32, tuning: &tuning::Surge) -> bool {
        let expected = usual * self.scales[scale].seconds(now);
        self.scales[scale].requests() >= (tuning.lasting_times * expected).max(expected + tuning.lasting_requests)
    }

    /// Forgets the calm slots that reach past `onset`.
    pub fn unlearn(&mut self, onset: u32) {
        for (scale, width) in self.scales.iter_mut().zip(SLOTS_S) {
            scale.calm.retain(|slot| slot.start + width <= onset);
        }
    }

    /// Forgets an incident that is over, so that the longer scales do not find it again or take it for calm.
    pub fn forget_recent(&mut self, now: u32) {
        for (scale, width) in self.scales.iter_mut().zip(SLOTS_S) {
            scale.recent = [Slot { start: now - now % width, requests: 0 }].into();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u32 = 7_200_000;

    /// The first rise in a load of `rate(second)` requests a second, and when it was found.
    fn first_rise(seconds: u32, rate: impl Fn(u32) -> f32) -> Option<(u32, Rise)> {
        let (mut history, mut owed) = (History::new(START), 0.0);
        (0..seconds).step_by(10).find_map(|second| {
            owed += 10.0 * rate(second);
            history.add(START + second, owed as u32, None);
            owed = owed.fract();
            history
                .rise(START + second + 10, &tuning::DEFAULT.surge)
                .map(|rise| (second + 10, Rise { onset: rise.onset - START, ..rise }))
        })
    }

    #[test]
    fn a_step_is_found_in_seconds_with_its_onset() {
        let (found, rise) = first_rise(2000, |second| if second < 900 { 10.0 } else { 60.0 }).unwrap();
        assert_eq!((found, rise), (920, Rise { onset: 900, usual: 10.0, scale: 0 }));
    }

    #[test]
    fn a_trickle_on_a_quiet_site_is_found_at_a_longer_scale() {
        let (found, rise) = first_rise(60_000, |second| if second < 36_000 { 0.003 } else { 0.3 }).unwrap();
        assert!(found < 39_600 && rise.onset.abs_diff(36_000) <= 60, "{rise:?} at {found}");
    }

    #[test]
    fn a_rise_that_takes_a_day_is_found() {
        for calm in [3600, 6 * 3600, 3 * 86_400] {
            let day = |second: u32| second.saturating_sub(calm) as f32 / 86_400.0;
            assert!(first_rise(calm + 86_400, |second| 5.0 + 60.0 * day(second)).is_some(), "{calm}");
            assert!(first_rise(calm + 86_400, |second| 5.0 * 12_f32.powf(day(second))).is_some(), "{calm}");
        }
    }

    #[test]
    fn a_morning_is_a_rise_only_on_the_first_day() {
        let mut history = History::new(0);
        let rises = (0..3 * DAY_S).step_by(10).filter(|&time| {
            history.add(time, if (8..18).contains(&(time % DAY_S / 3600)) { 200 } else { 10 }, None);
            history.rise(time + 10, &tuning::DEFAULT.surge).is_some()
        });
        assert_eq!(rises.last().map(|time| time / DAY_S), Some(0));
    }

    #[test]
    fn a_daily_swing_and_the_end_of_an_outage_are_no_rise() {
        let swing = |second: u32| 20.0 + 8.0 * (second as f32 * std::f32::consts::TAU / 86_400.0).sin();
        assert_eq!(first_rise(4 * 86_400, swing), None);
        assert_eq!(first_rise(9000, |second| if (3000..5000).contains(&second) { 0.0 } else { 50.0 }), None);
    }
}
