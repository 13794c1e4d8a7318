/// What a set of clients sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// All requests.
    pub requests: u64,
    /// Distinct messages among them: the size of the empirical dictionary.
    pub distinct: u64,
}

impl Counts {
    /// The paper's indicators, for counts taken over `seconds`.
    ///
    /// ```
    /// use botbuster_core::paper::Counts;
    ///
    /// let rates = Counts { requests: 120, distinct: 100 }.indicators(10.0);
    /// assert_eq!((rates.lambda, rates.rho, rates.alpha), (12.0, 10.0, 60.0));
    /// ```
    pub fn indicators(self, seconds: f64) -> Indicators {
        let (requests, distinct) = (self.requests as f64, self.distinct as f64);
        let alpha = match self.repeats() {
            0 => f64::INFINITY,
            repeats => requests * distinct / repeats as f64,
        };
        Indicators { lambda: requests / seconds, rho: distinct / seconds, alpha: alpha / seconds }
    }

    pub(super) fn repeats(self) -> u64 {
        self.requests.saturating_sub(self.distinct)
    }
}

/// The three rates that describe a set of clients, each per second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Indicators {
    /// Transmission rate: requests.
    pub lambda: f64,
    /// Message innovation rate (MIR): distinct messages.
    pub rho: f64,
    /// Emulation dictionary rate (EDR): how fast a dictionary must grow to explain the other two.
    /// Infinite when nothing was repeated.
    pub alpha: f64,
}

/// `R(alpha, lambda)` of Theorem 1: the MIR on which a botnet converges.
pub fn botnet_mir(alpha: f64, lambda: f64) -> f64 {
    if alpha.is_infinite() || lambda.is_infinite() || alpha + lambda == 0.0 {
        return alpha.min(lambda);
    }
    alpha * lambda / (alpha + lambda)
}
