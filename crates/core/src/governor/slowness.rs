//! How much slower than usual the application is by itself, with no queue.

use super::answers::Verdict;

/// A slow database stretches each response, by up to about this factor. A wait for an outside service adds the same
/// seconds to each instead, and whatever lies above the factor is taken for that.
pub const MOST_STRETCH: f64 = 3.0;
/// Late responses under an ordinary demand are the application's own slowness for this many seconds.
const FIRST_ANSWERS_S: f64 = 3.0;
/// A cut has not helped if the load fell to this share of itself, and the responses were as late.
const LIGHTER: f64 = 0.6;
/// Two stretches or delays are as bad if the lesser is this share of the greater.
const STEADY: f64 = 0.8;
/// Responses are compared with the worst of this many seconds.
const WORST_S: f64 = 10.0;

#[derive(Clone, Copy)]
pub struct Slowness {
    /// How many times as long an average answer takes. It is 1 unless something is wrong in the application.
    pub times: f64,
    /// What such a response usually takes.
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

    /// What a response takes now, that takes `usual_s` otherwise.
    pub fn apply(&self, usual_s: f64) -> f64 {
        usual_s * self.times.min(MOST_STRETCH) + self.added_s()
    }

    /// The reverse, or `None` if the response's own part is lost in what was added.
    pub fn remove(&self, seconds: f64) -> Option<f64> {
        (seconds > 2.0 * self.added_s()).then(|| (seconds - self.added_s()) / self.times.min(MOST_STRETCH))
    }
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

/// Tells a slowness of the application's own from a queue.
#[derive(Default)]
pub struct SlownessTest {
    /// When the application was first late under an ordinary demand.
    slow_since: Option<f64>,
    /// The worst of the recent late verdicts, to see whether cutting the limit helps.
    worst: Option<Lateness>,
}

impl SlownessTest {
    /// Whether the late responses of `verdict` show a slowness. The demand `is_ordinary` if it is no more than usual.
    pub fn shows_slowness(&mut self, verdict: &Verdict, is_ordinary: bool, now: f64) -> bool {
        // A queue grows with time, and a slowness does not. So only the first responses count.
        let is_passed = self.has_cut_not_helped(verdict, now)
            || (is_ordinary && now - *self.slow_since.get_or_insert(now) <= FIRST_ANSWERS_S + verdict.seconds);
        self.worst.take_if(|_| is_passed);
        is_passed
    }

    pub fn begin_again(&mut self) {
        self.slow_since = None;
    }

    fn has_cut_not_helped(&mut self, verdict: &Verdict, now: f64) -> bool {
        let late = Lateness { company: verdict.company, stretch: verdict.stretch, delay: verdict.delay, at: now };
        match self.worst.filter(|worst| now - worst.at < WORST_S + verdict.seconds) {
            Some(worst) if worst.at <= verdict.began && late.is_as_bad_as(&worst) => {
                return late.company <= LIGHTER * worst.company || (verdict.began_at_floor && verdict.are_most_late);
            }
            Some(worst) if late.stretch <= worst.stretch / STEADY => {}
            _ => self.worst = Some(late),
        }
        false
    }
}
