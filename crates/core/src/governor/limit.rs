//! Finds how many requests the application can work on at once.
//!
//! With `n` in flight and answers that take `s` times as long as usual, it has `n / s` workers.
//!
//! - Prompt answers show that it has at least that many, so the limit rises above them.
//! - Late answers show that it has no more, so the limit falls to them, and stays there for a while.
//! - Answers that are late even under its usual load show that it has become slower by itself. Shedding would
//!   not help, so that slowness becomes what is expected.

use super::Tuning;
use super::answers::{Pace, Verdict};
use super::slowness::{MOST_STRETCH, Slowness};

/// The usual load is an average over this many seconds, so that a flood's first seconds hardly move it.
const USUAL_SPAN_S: f64 = 300.0;
/// A verdict stands for at most this many seconds of that.
const QUIET_S: f64 = 2.0;
/// After so many calm seconds, the costs that were measured in them are trusted.
const KNOWN_CALM_S: f64 = 5.0;
/// A load of up to this many times the usual is light.
const LIGHT: f64 = 1.25;
/// Two stretches or delays are as bad if the lesser is this share of the greater.
const STEADY: f64 = 0.8;
/// Answers are compared with the worst of this many seconds.
const WORST_S: f64 = 10.0;
/// The demand in calm times is averaged over this many seconds.
const CALM_DEMAND_SPAN_S: f64 = 30.0;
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
    pub now: f64,
}

#[derive(Clone, Copy)]
struct Lateness {
    company: f64,
    stretch: f64,
    delay: f64,
    at: f64,
}

impl Lateness {
    fn is_as_bad_as(&self, other: &Self) -> bool {
        let is_steady = |ratio: f64| (STEADY..1.0 / STEADY).contains(&ratio);
        is_steady(self.stretch / other.stretch) || is_steady(self.delay / other.delay)
    }
}

pub struct Limit {
    pub workers: f64,
    /// How many are in flight with a request in calm times, itself included.
    pub usual: f64,
    pub slowness: Slowness,
    /// The latest answers were prompt, or there have been none.
    pub is_prompt: bool,
    /// How many times as long as expected the latest answers took, and how many seconds longer.
    stretch: f64,
    delay: f64,
    /// The demand in the last calm half minute.
    calm_demand: f64,
    /// For how many seconds the usual load has been seen.
    calm_s: f64,
    /// When the application was first late under an ordinary demand.
    slow_since: Option<f64>,
    /// The worst of the recent late verdicts, to see whether cutting the limit helps.
    worst: Option<Lateness>,
    last_verdict: Option<f64>,
    /// When answers were last late, and about how many were in flight at the limit that was then set.
    last_late: f64,
    late_limit: f64,
    last_rise: f64,
    paused_until: f64,
}

impl Limit {
    pub fn new(workers: f64) -> Self {
        let never = f64::NEG_INFINITY;
        Self {
            workers,
            usual: 1.0,
            slowness: Slowness::NONE,
            is_prompt: true,
            stretch: 1.0,
            delay: 0.0,
            calm_demand: 0.0,
            calm_s: 0.0,
            slow_since: None,
            worst: None,
            last_verdict: None,
            last_late: never,
            late_limit: workers,
            last_rise: never,
            paused_until: never,
        }
    }

    /// The application carries its usual load without help.
    fn floor(&self) -> f64 {
        (self.usual - 1.0).max(1.0)
    }

    /// The seconds of usual work that the application does in a second.
    pub fn capacity(&self) -> f64 {
        self.workers / self.slowness.times
    }

    /// Whether it has seen the application in calm times for long enough to trust what routes cost.
    pub fn knows_calm(&self) -> bool {
        self.calm_s >= KNOWN_CALM_S
    }

    pub fn is_at_floor(&self) -> bool {
        self.workers <= self.floor()
    }

    pub fn is_light(&self, company: f64) -> bool {
        company <= (LIGHT * self.usual).max(2.0)
    }

    pub fn is_paused(&self, now: f64) -> bool {
        now < self.paused_until
    }

    pub fn is_rising(&self, now: f64) -> bool {
        self.last_verdict.is_none() || now - self.last_rise < RISING_S
    }

    pub fn is_careful(&self, now: f64, tuning: &Tuning) -> bool {
        now - self.last_late < tuning.caution_s
    }

    /// What an answer of `seconds` would have taken by itself. A queue adds to each time, and shared cores multiply it.
    pub fn without_queue(&self, seconds: f64) -> f64 {
        (seconds / self.stretch).max(seconds - self.delay)
    }

    pub fn heed(&mut self, verdict: &Verdict, situation: Situation, tuning: &Tuning) {
        let Situation { is_queueing, is_strained, demand, now } = situation;
        let elapsed = now - self.last_verdict.replace(now).unwrap_or(now);
        (self.stretch, self.delay) = (verdict.stretch.max(1.0), verdict.delay.max(0.0));
        if is_strained && !self.is_ordinary(demand, tuning) {
            self.slowness.times = self.slowness.times.powf((-elapsed / tuning.slowness_span_s).exp());
        }
        self.is_prompt = verdict.pace == Pace::Prompt;
        let carried = verdict.company / self.stretch;
        let is_light = self.is_light(verdict.company);
        match verdict.pace {
            Pace::Prompt => {
                self.recover(verdict, tuning);
                if !is_queueing && !is_strained {
                    self.note_calm(verdict.company, demand, elapsed, tuning);
                }
                self.rise(carried, situation, tuning);
            }
            Pace::Late if self.is_its_own_slowness(verdict, situation, tuning) => self.accept(verdict),
            Pace::Full if self.is_ordinary(demand, tuning) => self.rise(verdict.company, situation, tuning),
            Pace::Late if is_light && !is_queueing => {}
            Pace::Late => self.cut(
                carried.max(tuning.deepest_cut * self.workers.min(verdict.company)),
                verdict.delay,
                now,
                tuning,
            ),
            Pace::Refusing if !is_light => self.cut(tuning.refusal_cut * carried, tuning.refusal_delay_s, now, tuning),
            // Where times differ widely, a queue is seldom certain. One that is likely, time after time, is worn down.
            Pace::Full
                if is_strained && verdict.stretch > tuning.late_stretch && verdict.delay > tuning.unnoticed_s =>
            {
                self.cut(tuning.likely_cut * self.workers, 0.0, now, tuning);
            }
            // The limit has found its level, so it must not leap at the next lucky verdict.
            Pace::Full if is_strained && verdict.are_most_late => {
                (self.last_late, self.late_limit) = (now, verdict.company)
            }
            Pace::Refusing | Pace::Full => {}
        }
        // An ordinary demand keeps the places that it needs, even of an application that is a few times slower.
        if self.is_ordinary(demand, tuning) && verdict.pace != Pace::Refusing {
            self.workers = self.workers.max(LIGHT * demand * (self.slowness.times * self.stretch).min(MOST_STRETCH));
        }
    }

    /// Whether the application has become slower by itself, so that shedding would not help.
    fn is_its_own_slowness(
        &mut self,
        verdict: &Verdict,
        Situation { demand, now, .. }: Situation,
        tuning: &Tuning,
    ) -> bool {
        let late = Lateness { company: verdict.company, stretch: verdict.stretch, delay: verdict.delay, at: now };
        match self.worst.filter(|worst| now - worst.at < WORST_S + verdict.seconds) {
            Some(worst) if worst.at <= verdict.began && late.is_as_bad_as(&worst) => {
                if late.company <= tuning.lighter * worst.company || (verdict.began_at_floor && verdict.are_most_late) {
                    return true;
                }
            }
            Some(worst) if late.stretch <= worst.stretch / STEADY => {}
            _ => self.worst = Some(late),
        }
        if !self.is_ordinary(demand, tuning) {
            return false;
        }
        // A queue grows with time, and a slowness does not. So only the first answers are believed.
        now - *self.slow_since.get_or_insert(now) <= tuning.first_answers_s + verdict.seconds
    }

    /// Whether no more is asked of the application than it usually does.
    fn is_ordinary(&self, demand: f64, tuning: &Tuning) -> bool {
        demand <= tuning.ordinary * self.calm_demand.max(self.usual - 1.0) + tuning.ordinary_slack
    }

    /// Lowers the limit to `workers`, since answers were late by `delay` seconds.
    pub fn cut(&mut self, workers: f64, delay: f64, now: f64, tuning: &Tuning) {
        self.workers = self.workers.min(workers).max(self.floor());
        (self.last_late, self.late_limit) = (now, self.workers + 2.0);
        self.paused_until = self.paused_until.max(now + (tuning.pause_per_delay * delay).min(tuning.longest_pause_s));
    }

    fn rise(&mut self, carried: f64, Situation { is_queueing, now, .. }: Situation, tuning: &Tuning) {
        // What made it late is far behind.
        if carried > tuning.bold_growth * self.late_limit {
            self.last_late = f64::NEG_INFINITY;
        }
        let shown = match (self.is_paused(now), self.is_careful(now, tuning)) {
            (true, _) => return,
            (false, true) => tuning.careful_growth * carried,
            (false, false) => {
                (tuning.bold_growth * carried + 1.0).max((MOST_STRETCH * carried).min(self.usual * self.slowness.times))
            }
        };
        if shown >= RISING * self.workers {
            self.last_rise = now;
        }
        let step = if is_queueing && self.workers < carried + 1.0 { tuning.least_step } else { 0.0 };
        self.workers = shown.max(self.workers + step);
    }

    fn accept(&mut self, verdict: &Verdict) {
        self.slowness = Slowness::of(verdict);
        self.worst = None;
        self.workers =
            self.workers.max(verdict.company).max(LIGHT * self.usual * self.slowness.times.min(MOST_STRETCH));
        (self.last_late, self.paused_until) = (f64::NEG_INFINITY, f64::NEG_INFINITY);
    }

    /// Takes back an accepted slowness, and the places that were given for it, as answers become quicker.
    fn recover(&mut self, verdict: &Verdict, tuning: &Tuning) {
        if self.slowness.times > 1.0 && verdict.stretch * tuning.prompt_stretch < 1.0 {
            let (slowness, least) = (Slowness::of(verdict), self.workers.min(self.resting(tuning)));
            let share = (slowness.times / self.slowness.times).min(1.0);
            (self.workers, self.slowness) = ((self.workers * share).max(least), slowness);
        }
        if self.slowness.times < 2.0 {
            self.slow_since = None;
        }
    }

    /// Takes back the places that `idle` requests seemed to show, before they were known to hold no workers.
    pub fn discount(&mut self, idle: f64, tuning: &Tuning) {
        self.workers = (self.workers - idle).max(self.workers.min(self.resting(tuning)));
    }

    /// Where the limit rests on a site that shows no need for more.
    fn resting(&self, tuning: &Tuning) -> f64 {
        tuning.first_limit.max(2.0 * self.usual * self.slowness.times)
    }

    fn note_calm(&mut self, company: f64, demand: f64, elapsed: f64, tuning: &Tuning) {
        let elapsed = elapsed.min(QUIET_S);
        self.calm_s = (self.calm_s + elapsed).min(USUAL_SPAN_S);
        let weight = elapsed / self.calm_s.max(QUIET_S);
        self.usual += weight * ((company / self.slowness.times).max(1.0) - self.usual);
        self.calm_demand += weight.max(elapsed / CALM_DEMAND_SPAN_S) * (demand - self.calm_demand);
        let unused = (self.workers - self.resting(tuning)).max(0.0);
        self.workers -= unused * (elapsed / UNUSED_SPAN_S).min(1.0);
    }

    /// Begins again with care, from no less than `in_flight`, which are known to be no burden. Few routes have been
    /// measured yet, so a leap would go unnoticed.
    pub fn restart(&mut self, in_flight: f64, now: f64, tuning: &Tuning) {
        let workers = (tuning.deepest_cut * self.workers).max(in_flight + 1.0);
        *self = Self { usual: self.usual, last_late: now, late_limit: self.workers.max(workers), ..Self::new(workers) };
    }

    /// Takes the usual load from a log or a snapshot.
    pub fn recall(&mut self, usual: f64, tuning: &Tuning) {
        (self.usual, self.calm_s) = (usual, USUAL_SPAN_S / 10.0);
        self.workers = tuning.first_limit.max(tuning.bold_growth * usual);
    }
}
