//! The limit: how many requests the application gets at once.
//!
//! With `n` requests in flight, and answers that take `s` times as long as usual, the application has *carried*
//! `c = n / s` of them at full speed, or the work that it finishes in a second if that is more. After each few responses:
//!
//! ```text
//! late                        limit = min(limit, c), and no rise for 10 times the delay that it cost
//! prompt, late within 45 s    limit = max(limit, 1.1 c)
//! prompt otherwise            limit = max(limit, 1.5 c + 1)
//! ```
//!
//! `capacity.rs` decides which lateness counts, since an application can also be slow with no load at all.

/// While the application has not been late, the limit goes to this many times what it has just carried.
const BOLD_GROWTH: f64 = 1.5;
/// The same for `CAUTION_S` after it was late, which is longer than the gap between a flood's pulses.
const CAREFUL_GROWTH: f64 = 1.1;
const CAUTION_S: f64 = 45.0;
/// While requests wait, a full limit rises by at least this, so that a small one can grow.
const LEAST_STEP: f64 = 0.25;
/// A pause of so many times the delay means that probes cost visitors a tenth of the time. It ends after
/// `LONGEST_PAUSE_S` at the latest, as the application may have been given more workers.
const PAUSE_PER_DELAY: f64 = 10.0;
const LONGEST_PAUSE_S: f64 = 60.0;

pub struct Limit {
    pub workers: f64,
    /// When answers were last late, and about how many were in flight then.
    late_at: f64,
    late_with: f64,
    paused_until: f64,
}

impl Limit {
    pub fn new(workers: f64) -> Self {
        Self { workers, late_at: f64::NEG_INFINITY, late_with: workers, paused_until: f64::NEG_INFINITY }
    }

    /// Where a limit starts for an application that is known to carry so many.
    pub fn above(carried: f64) -> f64 {
        BOLD_GROWTH * carried
    }

    pub fn is_paused(&self, now: f64) -> bool {
        now < self.paused_until
    }

    pub fn is_rising_slowly(&self, now: f64) -> bool {
        now - self.late_at < CAUTION_S
    }

    /// Takes prompt responses. `is_queueing` if requests wait for the limit.
    pub fn rise(&mut self, carried: f64, is_queueing: bool, now: f64) {
        // What made it late is far behind.
        if carried > BOLD_GROWTH * self.late_with {
            self.late_at = f64::NEG_INFINITY;
        }
        if !self.is_paused(now) {
            let shown = if self.is_rising_slowly(now) { CAREFUL_GROWTH * carried } else { BOLD_GROWTH * carried + 1.0 };
            let step = if is_queueing && self.workers < carried + 1.0 { LEAST_STEP } else { 0.0 };
            self.workers = shown.max(self.workers + step);
        }
    }

    /// Takes answers that were late by `delay` seconds.
    pub fn cut(&mut self, carried: f64, delay: f64, now: f64) {
        self.workers = self.workers.min(carried);
        self.rise_slowly(self.workers + 2.0, now);
        self.paused_until = self.paused_until.max(now + (PAUSE_PER_DELAY * delay).min(LONGEST_PAUSE_S));
    }

    /// It rises slowly from now on, since the application was about full with `in_flight`.
    pub fn rise_slowly(&mut self, in_flight: f64, now: f64) {
        (self.late_at, self.late_with) = (now, in_flight);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps the limit full for a second at a time, before an application with so many `workers`. Gives each second's stretch.
    fn saturate(limit: &mut Limit, workers: f64, seconds: std::ops::Range<u32>) -> Vec<f64> {
        let mut second = |now: f64| {
            let stretch = (limit.workers / workers).max(1.0);
            let carried = limit.workers / stretch;
            if stretch > 1.25 {
                limit.cut(carried, stretch - 1.0, now)
            } else {
                limit.rise(carried, true, now)
            }
            stretch
        };
        seconds.map(|now| second(now.into())).collect()
    }

    #[test]
    fn it_finds_any_number_of_workers_within_seconds_and_stays_near_them() {
        for workers in [1.0, 2.0, 7.0, 40.0, 500.0] {
            let mut limit = Limit::new(4.0);
            saturate(&mut limit, workers, 0..15);
            assert!(limit.workers >= workers, "{workers}: {}", limit.workers);
            let stretches = saturate(&mut limit, workers, 15..600);
            let late = stretches.iter().filter(|&&stretch| stretch > 1.25).count();
            assert!(limit.workers >= workers && late < stretches.len() / 5, "{workers}: {late}");
        }
    }

    #[test]
    fn it_follows_an_application_that_loses_workers_and_gets_them_back() {
        let mut limit = Limit::new(40.0);
        saturate(&mut limit, 4.0, 0..1);
        assert_eq!(limit.workers, 4.0);
        saturate(&mut limit, 40.0, 1..80);
        assert!(limit.workers >= 40.0, "{}", limit.workers);
    }

    #[test]
    fn the_more_a_probe_cost_the_later_is_the_next() {
        let pause = |delay| {
            let mut limit = Limit::new(8.0);
            limit.cut(4.0, delay, 0.0);
            (0..).find(|&now| !limit.is_paused(now.into())).unwrap()
        };
        assert_eq!([0.2, 3.0, 600.0].map(pause), [2, 30, 60]);
    }
}
