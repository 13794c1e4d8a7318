//! How much slower than usual the application is by itself, with no queue.

use super::answers::Verdict;

/// A slow database stretches each answer, by up to about this factor. A wait for an outside service adds the same
/// seconds to each instead, and whatever lies above the factor is taken for that.
pub const MOST_STRETCH: f64 = 3.0;

#[derive(Clone, Copy)]
pub struct Slowness {
    /// How many times as long an average answer takes. It is 1 unless something is wrong in the application.
    pub times: f64,
    /// What such an answer usually takes.
    average_s: f64,
}

impl Slowness {
    pub const NONE: Self = Self { times: 1.0, average_s: 0.0 };

    /// The slowness that explains all of `verdict`.
    pub fn of(verdict: &Verdict) -> Self {
        Self { times: (verdict.seconds / verdict.usual).max(1.0), average_s: verdict.usual }
    }

    fn added_s(&self) -> f64 {
        self.average_s * (self.times - MOST_STRETCH).max(0.0)
    }

    /// What an answer takes now, that takes `usual_s` otherwise.
    pub fn apply(&self, usual_s: f64) -> f64 {
        usual_s * self.times.min(MOST_STRETCH) + self.added_s()
    }

    /// The reverse, or `None` if the answer's own part is lost in what was added.
    pub fn remove(&self, seconds: f64) -> Option<f64> {
        (seconds > 2.0 * self.added_s()).then(|| (seconds - self.added_s()) / self.times.min(MOST_STRETCH))
    }
}
