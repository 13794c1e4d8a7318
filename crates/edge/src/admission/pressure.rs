//! Whether the application lacks room, judged by the demand with the cache's hits in it.
//!
//! The governor can find an application's limit only while requests reach it. So the cache first answers just what would
//! have to wait. It takes all that it can only once the application has shown that it is full.

use botbuster_core::governor::Occupancy;

/// A wait of this many seconds is no longer a burst. It is half of the shortest wait that ends in a challenge.
const STANDING_WAIT_S: f64 = 0.25;
/// The pressure is over when there has been room for this many seconds.
const RELIEF_S: f64 = 2.0;
/// Slow answers show for this many seconds that the limit is the application's own. Then it is tried again.
const FULL_S: f64 = 30.0;
/// The demand is averaged over this many seconds.
const SPAN_S: f64 = 1.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pressure {
    #[default]
    None,
    /// Requests have had to wait of late, though on average the demand fits.
    Bursts,
    /// More is asked for than the governor lets in, and its limit may yet rise.
    Tight,
    /// More is asked for than the application has shown that it can do.
    Overloaded,
}

impl Pressure {
    pub const ALL: [Self; 4] = [Self::None, Self::Bursts, Self::Tight, Self::Overloaded];
}

#[derive(Default)]
pub struct PressureGauge {
    pub pressure: Pressure,
    /// In workers: those that are busy, and those that the cache's hits would have taken.
    demand: f64,
    updated: f64,
    tight_until: f64,
    full_until: f64,
}

impl PressureGauge {
    /// `saved_s` is the application's time that hits have saved since the last call.
    pub fn update(&mut self, occupancy: Occupancy, saved_s: f64, now: f64) {
        let elapsed = now - std::mem::replace(&mut self.updated, now);
        self.demand =
            self.demand * (-elapsed / SPAN_S).exp() + (saved_s + occupancy.busy * elapsed.min(SPAN_S)) / SPAN_S;
        let is_too_much = self.demand > occupancy.limit;
        if occupancy.longest_wait >= STANDING_WAIT_S || (now < self.tight_until && is_too_much) {
            self.tight_until = now + RELIEF_S;
        }
        // An application that does next to nothing gives no new verdicts, and its last one must not count for ever.
        if now < self.tight_until && !occupancy.is_prompt && occupancy.busy >= occupancy.limit / 2.0 {
            self.full_until = now + FULL_S;
        }
        self.pressure = match (now < self.tight_until, is_too_much, now < self.full_until) {
            (false, ..) => Pressure::None,
            (true, false, _) => Pressure::Bursts,
            (true, true, false) => Pressure::Tight,
            (true, true, true) => Pressure::Overloaded,
        };
    }
}

#[test]
fn hits_keep_the_pressure_up_until_the_demand_fits_again() {
    let (mut gauge, mut now) = (PressureGauge::default(), 0.0);
    let mut after = |seconds: f64, busy, is_prompt, longest_wait, saved_workers: f64| {
        let mut occupancy = Occupancy::default();
        (occupancy.busy, occupancy.limit, occupancy.is_prompt, occupancy.longest_wait) =
            (busy, 4.0, is_prompt, longest_wait);
        for _ in 0..(seconds * 40.0) as u32 {
            now += 0.025;
            gauge.update(occupancy, saved_workers * 0.025, now);
        }
        gauge.pressure
    };
    assert_eq!(after(10.0, 3.0, true, 0.2, 0.0), Pressure::None, "nobody notices such a wait");
    assert_eq!(after(0.1, 4.0, true, 0.3, 0.0), Pressure::Bursts);
    assert_eq!(after(1.0, 4.0, true, 0.3, 12.0), Pressure::Tight, "its limit may be higher");
    assert_eq!(after(0.1, 4.0, false, 0.0, 12.0), Pressure::Overloaded);
    assert_eq!(after(20.0, 0.1, false, 0.0, 16.0), Pressure::Overloaded, "the cache does not switch itself off");
    assert_eq!(after(20.0, 0.1, false, 0.0, 16.0), Pressure::Tight, "the limit is tried again");
    assert_eq!(after(5.0, 0.1, true, 0.0, 2.0), Pressure::None);
}
