//! The load that the application carries in calm times.

/// It is an average over this many seconds, so that a flood's first seconds hardly move it.
const SPAN_S: f64 = 300.0;
/// The demand is averaged over this many.
const DEMAND_SPAN_S: f64 = 30.0;
/// One sample stands for at most this many seconds.
pub const QUIET_S: f64 = 2.0;
/// After so many calm seconds, the costs that were measured in them are trusted.
const KNOWN_S: f64 = 5.0;
/// A load of up to this many times the usual is light.
pub const LIGHT: f64 = 1.25;
/// A demand of up to this many times the usual load is ordinary: a few seconds of a small site vary by half.
const ORDINARY: f64 = 1.6;
/// So is this many workers more, which is one costly page.
const ORDINARY_SLACK: f64 = 0.3;

pub struct UsualLoad {
    /// How many are in flight with a request, itself included.
    pub company: f64,
    /// The workers that were asked for in the last calm half minute.
    demand: f64,
    /// For how many seconds it has been seen.
    seen_s: f64,
}

impl UsualLoad {
    pub const UNKNOWN: Self = Self { company: 1.0, demand: 0.0, seen_s: 0.0 };

    /// From a log or a snapshot. What is seen from now on soon outweighs it.
    pub fn recall(&mut self, company: f64) {
        (self.company, self.seen_s) = (company, SPAN_S / 10.0);
    }

    pub fn note(&mut self, company: f64, demand: f64, seconds: f64) {
        self.seen_s = (self.seen_s + seconds).min(SPAN_S);
        let weight = seconds / self.seen_s.max(QUIET_S);
        self.company += weight * (company.max(1.0) - self.company);
        self.demand += weight.max(seconds / DEMAND_SPAN_S) * (demand - self.demand);
    }

    pub fn is_known(&self) -> bool {
        self.seen_s >= KNOWN_S
    }

    /// The application carries so many without help, so the limit is never lower.
    pub fn floor(&self) -> f64 {
        (self.company - 1.0).max(1.0)
    }

    pub fn is_light(&self, company: f64) -> bool {
        company <= (LIGHT * self.company).max(2.0)
    }

    /// Whether no more is asked of the application than it usually does.
    pub fn covers(&self, demand: f64) -> bool {
        demand <= ORDINARY * self.demand.max(self.company - 1.0) + ORDINARY_SLACK
    }
}
