//! Budgets of requests. Each is a token bucket, which refills at a steady rate up to a burst.

/// How fast a budget refills, and how much of it can be saved up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub per_second: f64,
    pub burst: f64,
}

impl Rate {
    /// Enough for one person's pages and their assets, and far too little for a botnet.
    pub const ONE_PERSON: Self = Self { per_second: 2.0, burst: 300.0 };
    /// A shared budget may be spent this many seconds ahead, since a page's assets are all asked for at once.
    const SHARED_BURST_S: f64 = 10.0;

    pub const fn shared(per_second: f64) -> Self {
        Self { per_second, burst: Self::SHARED_BURST_S * per_second }
    }
}

/// Who shares a budget. Where a variant has `rule: None`, it is for the suspects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Budget {
    /// Each visitor has this one to itself.
    Own,
    OpenPaths,
    Waivers,
    /// All requests that match the allowance or the limit with this number.
    Rule(u32),
    /// Held requests that cannot take a challenge.
    Unchallenged {
        rule: Option<u32>,
        came_before: bool,
    },
    /// Held requests of newcomers who have a pass.
    Newcomers {
        rule: Option<u32>,
    },
}

impl Budget {
    /// The rule that it lasts as long as.
    pub fn rule(self) -> Option<u32> {
        match self {
            Self::Rule(id) => Some(id),
            Self::Unchallenged { rule, .. } | Self::Newcomers { rule } => rule,
            Self::Own | Self::OpenPaths | Self::Waivers => None,
        }
    }
}

/// What one request takes from one budget.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Charge {
    pub budget: Budget,
    pub rate: Rate,
    /// In requests.
    pub cost: f64,
}

/// How much of a budget has been spent. It starts full. Times are in seconds.
#[derive(Clone, Copy, Default)]
pub struct TokenBucket {
    spent: f64,
    at: f64,
}

impl TokenBucket {
    fn spent_at(&self, rate: Rate, now: f64) -> f64 {
        (self.spent - (now - self.at).max(0.0) * rate.per_second).max(0.0)
    }

    pub fn has_room(&self, cost: f64, rate: Rate, now: f64) -> bool {
        self.spent_at(rate, now) + cost <= rate.burst
    }

    /// Takes `cost` even if there is no room, so that two requests that both saw the last token both pay for it.
    pub fn take(&mut self, cost: f64, rate: Rate, now: f64) {
        self.spent = self.spent_at(rate, now) + cost;
        // A log's times may go back a little, and that must not earn the same seconds twice.
        self.at = if (0.0..Rate::SHARED_BURST_S).contains(&(self.at - now)) { self.at } else { now };
    }

    /// Takes `cost` if there is room for it, and says whether there was.
    pub fn try_take(&mut self, cost: f64, rate: Rate, now: f64) -> bool {
        let has_room = self.has_room(cost, rate, now);
        self.take(if has_room { cost } else { 0.0 }, rate, now);
        has_room
    }
}

#[test]
fn a_bucket_gives_its_burst_and_then_its_rate() {
    let (mut bucket, rate) = (TokenBucket::default(), Rate::shared(2.0));
    let granted = (0..=1000).filter(|&tenth| bucket.try_take(1.0, rate, f64::from(tenth) / 10.0)).count();
    assert!((219..=220).contains(&granted), "{granted}");
}
