//! A token bucket: so many requests a second, which may be saved up to a burst.

#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub per_second: f64,
    pub burst: f64,
}

impl Limit {
    /// A shared budget may be spent this many seconds ahead, since a page's parts come at once.
    const SHARED_BURST_S: f64 = 10.0;

    pub fn shared(per_second: f64) -> Self {
        Self { per_second, burst: Self::SHARED_BURST_S * per_second }
    }
}

/// It starts full.
#[derive(Clone, Copy, Default)]
pub struct Budget {
    spent: f64,
    at: f64,
}

impl Budget {
    /// Spends `cost` requests at the time `now`, in seconds, if `limit` leaves that many.
    pub fn spend(&mut self, cost: f64, limit: Limit, now: f64) -> bool {
        self.spent = (self.spent - (now - self.at).max(0.0) * limit.per_second).max(0.0);
        // A log's times may go back a little, and that must not earn the same seconds twice.
        self.at = if (0.0..Limit::SHARED_BURST_S).contains(&(self.at - now)) { self.at } else { now };
        let is_left = self.spent + cost <= limit.burst;
        if is_left {
            self.spent += cost;
        }
        is_left
    }
}

#[test]
fn a_budget_gives_its_burst_and_then_its_rate() {
    let (mut budget, limit) = (Budget::default(), Limit::shared(2.0));
    let granted = (0..=1000).filter(|&tenth| budget.spend(1.0, limit, f64::from(tenth) / 10.0)).count();
    assert!((219..=220).contains(&granted), "{granted}");
}
