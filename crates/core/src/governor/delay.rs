//! By how much the latest few responses of some kind were later than expected.

/// They are late when their usual time is added to them, within these bounds in seconds.
const LATE_S: (f64, f64) = (0.1, 0.4);
/// They are prompt below this share of their usual time, or of the lower bound.
const PROMPT_SHARE: f64 = 0.25;
/// It is an average over about this many responses, which counts for this many seconds.
const ANSWERS: f64 = 4.0;
pub const QUIET_S: f64 = 2.0;

#[derive(Default)]
pub struct Delay {
    pub seconds: f64,
    expected: f64,
    /// When the last of them began, and ended.
    pub began: f64,
    ended: f64,
}

fn lateness(expected: f64) -> f64 {
    expected.clamp(LATE_S.0, LATE_S.1)
}

impl Delay {
    pub fn add(&mut self, seconds: f64, expected: f64, now: f64) {
        // One freak must not count as a queue.
        self.seconds += ((seconds - expected).min(2.0 * lateness(expected)) - self.seconds) / ANSWERS;
        self.expected += (expected - self.expected) / ANSWERS;
        (self.began, self.ended) = (now - seconds, now);
    }

    pub fn is_quiet(&self, now: f64) -> bool {
        now - self.ended >= QUIET_S
    }

    pub fn is_late(&self, now: f64) -> bool {
        !self.is_quiet(now) && self.seconds >= lateness(self.expected)
    }

    pub fn is_prompt(&self) -> bool {
        self.seconds <= PROMPT_SHARE * self.expected.max(LATE_S.0)
    }
}
