//! What the application can do now: its limit, its usual load, and any slowness of its own.
//!
//! Responses that are late even under its usual load show that it has become slower by itself. Shedding would not help
//! then, so that slowness becomes what is expected, and the limit is not cut.

use super::Tuning;
use super::answers::{Pace, Verdict};
use super::limit::Limit;
use super::slowness::{MOST_STRETCH, Slowness, SlownessTest};
use super::usual::{LIGHT, QUIET_S, UsualLoad};

/// Workers that an application is taken to have until it shows more or fewer. Small ones have two to five.
const FIRST_LIMIT: f64 = 4.0;
/// One verdict cuts the limit to no less than this share of what was in flight, as one costly request can skew it.
const DEEPEST_CUT: f64 = 0.5;
/// The cut for answers that may have been late by chance. A few prompt ones undo it.
const LIKELY_CUT: f64 = 0.92;
/// The cut for an application that refuses requests, which does not say by how much the limit is too high. Such a
/// refusal harms a visitor as much as a delay of `REFUSAL_DELAY_S`.
const REFUSAL_CUT: f64 = 0.7;
const REFUSAL_DELAY_S: f64 = 2.0;
/// In calm times, what is asked for is at most this many times what is done.
const ASKED_PER_DONE: f64 = 2.0;
/// A limit that is not used fades over this many seconds, as the routes that showed it may be the cheapest.
const UNUSED_SPAN_S: f64 = 600.0;
/// A limit that rose by this factor within this many seconds is still looking for its level.
const RISING: f64 = 1.2;
const RISING_S: f64 = 1.0;

/// What the lane knows at the time of a verdict.
#[derive(Clone, Copy)]
pub struct Situation {
    pub is_queueing: bool,
    pub is_strained: bool,
    /// The workers that the recent requests would need, at their usual cost.
    pub demand: f64,
    /// The workers that the recent responses have needed, at their usual cost.
    pub done: f64,
    pub now: f64,
}

pub struct Capacity {
    pub limit: Limit,
    pub usual: UsualLoad,
    pub slowness: Slowness,
    slowness_test: SlownessTest,
    /// The latest verdict, and its time.
    pub latest: Option<(Verdict, f64)>,
    last_rise: f64,
}

impl Capacity {
    pub fn new() -> Self {
        Self {
            limit: Limit::new(FIRST_LIMIT),
            usual: UsualLoad::UNKNOWN,
            slowness: Slowness::NONE,
            slowness_test: SlownessTest::default(),
            latest: None,
            last_rise: f64::NEG_INFINITY,
        }
    }

    /// The seconds of usual work that the application does in a second.
    pub fn work_per_second(&self) -> f64 {
        self.limit.workers / self.slowness.times
    }

    /// The latest responses were prompt, or there have been none.
    pub fn is_prompt(&self) -> bool {
        self.latest.is_none_or(|(verdict, _)| verdict.pace == Pace::Prompt)
    }

    pub fn is_at_floor(&self) -> bool {
        self.limit.workers <= self.usual.floor()
    }

    pub fn is_rising(&self, now: f64) -> bool {
        self.latest.is_none() || now - self.last_rise < RISING_S
    }

    /// What a response of `seconds` would have taken by itself. A queue adds to each time, and shared cores multiply it.
    pub fn without_queue(&self, seconds: f64) -> f64 {
        let own = |verdict: Verdict| (seconds / verdict.stretch.max(1.0)).max(seconds - verdict.delay.max(0.0));
        self.latest.map_or(seconds, |(verdict, _)| own(verdict))
    }

    pub fn apply_verdict(
        &mut self,
        verdict: Verdict,
        Situation { is_queueing, is_strained, demand, done, now }: Situation,
        tuning: &Tuning,
    ) {
        let elapsed = self.latest.replace((verdict, now)).map_or(0.0, |(_, before)| now - before);
        let (stretch, is_ordinary) = (verdict.stretch.max(1.0), self.usual.covers(demand));
        let (carried, is_light) = (verdict.company / stretch, self.usual.is_light(verdict.company));
        match verdict.pace {
            Pace::Prompt => {
                self.recover(&verdict);
                if !is_queueing && !is_strained {
                    // Requests that take no worker, such as streams, must not make a later flood seem ordinary.
                    self.note_calm(verdict.company, demand.min(ASKED_PER_DONE * done), elapsed.min(QUIET_S));
                }
                self.rise(carried, is_queueing, now);
            }
            Pace::Late if self.slowness_test.shows_slowness(&verdict, is_ordinary, now) => self.accept(&verdict),
            // So few cannot have been a queue.
            Pace::Late if is_light && !is_queueing => {}
            Pace::Late => {
                // Responses stay late for a while after a cut, beside fewer in flight, and would cut it again.
                self.cut(
                    carried.max(done).max(DEEPEST_CUT * self.limit.workers.min(verdict.company)),
                    verdict.delay,
                    now,
                )
            }
            Pace::Refusing if !is_light => self.cut(REFUSAL_CUT * carried, REFUSAL_DELAY_S, now),
            // Where times differ widely, a queue is seldom certain. One that is likely, time after time, is worn down.
            Pace::Full
                if is_strained && verdict.stretch > tuning.late_stretch && verdict.delay > tuning.unnoticed_s =>
            {
                self.cut(done.max(LIKELY_CUT * self.limit.workers), 0.0, now)
            }
            Pace::Refusing | Pace::Full => {}
        }
        // An ordinary demand keeps the places that it needs, even of an application that is a few times slower.
        if is_ordinary && verdict.pace != Pace::Refusing {
            let needed = LIGHT * demand * (self.slowness.times * stretch).min(MOST_STRETCH);
            self.limit.workers = self.limit.workers.max(needed);
        }
    }

    pub fn cut(&mut self, carried: f64, delay: f64, now: f64) {
        self.limit.cut(carried, delay, now);
        self.limit.workers = self.limit.workers.max(self.usual.floor());
    }

    fn rise(&mut self, carried: f64, is_queueing: bool, now: f64) {
        let before = self.limit.workers;
        self.limit.rise(carried, is_queueing, now);
        if self.limit.workers >= RISING * before {
            self.last_rise = now;
        }
    }

    fn accept(&mut self, verdict: &Verdict) {
        self.slowness = Slowness::of(verdict);
        let needed = LIGHT * self.usual.company * self.slowness.times.min(MOST_STRETCH);
        self.limit = Limit::new(self.limit.workers.max(verdict.company).max(needed));
    }

    /// Takes back an accepted slowness, and the places that were given for it, as responses become quicker.
    fn recover(&mut self, verdict: &Verdict) {
        if self.slowness.times > 1.0 && verdict.is_early() {
            let (slowness, least) = (Slowness::of(verdict), self.limit.workers.min(self.resting()));
            let share = (slowness.times / self.slowness.times).min(1.0);
            (self.limit.workers, self.slowness) = ((self.limit.workers * share).max(least), slowness);
        }
        if self.slowness.times < 2.0 {
            self.slowness_test.begin_again();
        }
    }

    /// Takes back the places that `idle` requests seemed to show, before they were known to hold no workers.
    pub fn discount(&mut self, idle: f64) {
        self.limit.workers = (self.limit.workers - idle).max(self.limit.workers.min(self.resting()));
    }

    /// Where the limit rests on a site that shows no need for more.
    fn resting(&self) -> f64 {
        FIRST_LIMIT.max(2.0 * self.usual.company * self.slowness.times)
    }

    fn note_calm(&mut self, company: f64, demand: f64, seconds: f64) {
        self.usual.note(company / self.slowness.times, demand, seconds);
        self.limit.workers -= (self.limit.workers - self.resting()).max(0.0) * seconds / UNUSED_SPAN_S;
    }

    /// Begins again with care, from no less than `in_flight`, which are known to be no burden. Few routes have been
    /// measured yet, so a leap would go unnoticed.
    pub fn restart(&mut self, in_flight: f64, now: f64) {
        let before = std::mem::replace(self, Self::new());
        let workers = (DEEPEST_CUT * before.limit.workers).max(in_flight + 1.0);
        (self.limit, self.usual.company) = (Limit::new(workers), before.usual.company);
        self.limit.rise_slowly(before.limit.workers.max(workers), now);
    }

    /// Takes the usual load from a log or a snapshot.
    pub fn recall(&mut self, company: f64) {
        self.usual.recall(company);
        self.limit.workers = FIRST_LIMIT.max(Limit::above(company));
    }
}
