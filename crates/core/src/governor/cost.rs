//! What the requests of one route usually take.

use super::Tuning;

/// An average is over about this many of the latest responses.
const MEMORY: u32 = 32;
/// Fewer answers than this are too few to trust.
const ENOUGH: u32 = 3;
/// A route is quick if this share of its responses are. Three slow ones in a row end that.
const QUICK_SHARE: f32 = 0.92;
/// And if the others add less than this many seconds to its mean.
const SLOW_PART_S: f32 = 0.04;
/// The spread of a route that has not shown its own: its times differ by half.
const FIRST_SPREAD: f32 = 0.4;
/// A page of an ordinary site, for want of any response.
const FIRST_GUESS_S: f32 = 0.1;

/// What one response took.
pub struct Timing {
    pub seconds: f64,
    /// Without its time in a queue.
    pub own_seconds: f64,
    /// That is known, and not estimated. An estimate is used only for want of anything better.
    pub is_certain: bool,
    pub is_strained: bool,
}

/// A cache's hits and its misses have no useful average, so quick responses are only counted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cost {
    pub answers: u32,
    pub quick_share: f32,
    /// The answers that needed a worker.
    pub worked: u32,
    /// The mean logarithm of their seconds, which one slow response hardly moves.
    pub log_seconds: f32,
    /// Their mean distance from that.
    pub spread: f32,
    /// It has had costly answers during this strain. Shedding those must not make it look quick again.
    pub is_abused: bool,
}

impl Default for Cost {
    fn default() -> Self {
        Self {
            answers: 0,
            quick_share: 0.0,
            worked: 0,
            log_seconds: FIRST_GUESS_S.ln(),
            spread: FIRST_SPREAD,
            is_abused: false,
        }
    }
}

impl Cost {
    /// What a response takes when it needs a worker.
    pub fn seconds(&self) -> f64 {
        self.log_seconds.exp().into()
    }

    /// How far, in logarithms, a response's time may be from that by chance. An average of few responses adds its own error.
    pub fn doubt(&self) -> f64 {
        f64::from(self.spread) * (1.0 + f64::from(ENOUGH) / f64::from(self.worked.max(1)))
    }

    pub fn is_quick(&self) -> bool {
        let slow_part = (1.0 - self.quick_share) * self.log_seconds.exp();
        self.quick_share >= QUICK_SHARE && slow_part < SLOW_PART_S && !self.is_abused
    }

    pub fn is_trusted(&self) -> bool {
        self.worked >= ENOUGH || (self.is_quick() && self.answers >= ENOUGH)
    }

    pub fn learn(&mut self, timing: &Timing, tuning: &Tuning) {
        let was_quick = timing.seconds < tuning.quick_s;
        self.answers = (self.answers + 1).min(MEMORY);
        self.quick_share += (f32::from(was_quick) - self.quick_share) / self.answers as f32;
        self.is_abused =
            timing.is_strained && !self.is_quick() && (self.is_abused || timing.seconds >= tuning.unnoticed_s);
        if !was_quick && (timing.is_certain || self.worked < 2 * ENOUGH) {
            // What was forgotten for having queued was too high, if anything.
            let is_forgotten = self.worked == 0 && self.answers > 1 && self.quick_share == 0.0 && !timing.is_certain;
            self.measure(
                timing.own_seconds.min(if is_forgotten { self.seconds() } else { f64::MAX }).max(tuning.quick_s),
            );
        }
    }

    fn measure(&mut self, seconds: f64) {
        let distance = seconds.ln() as f32 - self.log_seconds;
        if self.worked > 0 {
            self.spread += (distance.abs() - self.spread) / (self.worked + ENOUGH).min(MEMORY) as f32;
        }
        self.worked = (self.worked + 1).min(MEMORY);
        self.log_seconds += distance / self.worked as f32;
    }

    /// Lets the next few responses outweigh all so far, which came from a log and may have queued.
    pub fn lower_confidence(&mut self) {
        self.worked = self.worked.min(2 * ENOUGH);
    }

    pub fn forget_time(&mut self) {
        (self.worked, self.spread) = (0, FIRST_SPREAD);
    }

    /// Whether it could have been measured. A snapshot's may be damaged.
    pub fn is_sound(&self) -> bool {
        self.answers <= MEMORY
            && self.worked <= MEMORY
            && (0.0..=1.0).contains(&self.quick_share)
            && self.log_seconds.abs() < 30.0
            && (0.0..60.0).contains(&self.spread)
    }
}

#[test]
fn hits_of_a_cache_leave_the_cost_of_a_miss_alone_and_misses_end_a_quick_route() {
    let (mut cost, tuning) = (Cost::default(), Tuning::default());
    let timing = |seconds| Timing { seconds, own_seconds: seconds, is_certain: true, is_strained: false };
    (0..100).for_each(|_| cost.learn(&timing(0.001), &tuning));
    assert!(cost.is_quick());
    (0..3).for_each(|_| cost.learn(&timing(0.8), &tuning));
    assert!(!cost.is_quick() && (cost.seconds() - 0.8).abs() < 1e-3);
}
