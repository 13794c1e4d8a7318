//! The requests of a stretch of time, and how they were answered.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    pub requests: u64,
    /// A request with no status is none of these three.
    pub answered: u64,
    pub refused: u64,
    pub failed: u64,
    /// How many of the answered and the failed have a response time, and the sum of those times.
    pub timed: u64,
    pub seconds: f64,
}

impl Load {
    pub fn of_one(status: u16, seconds: Option<f64>) -> Self {
        let mut load = Self { requests: 1, ..Self::default() };
        match status {
            0 => {}
            403 | 429 | 444 => load.refused = 1,
            // The gate sheds with this status too, and then the application has spent no time.
            503 if seconds.is_none_or(|seconds| seconds == 0.0) => load.refused = 1,
            // nginx logs 499 for a client that gave up waiting.
            499.. => load.failed = 1,
            _ => load.answered = 1,
        }
        // A flood of quick refusals must not make a slow site look fast, nor a WebSocket a fast one slow.
        if let Some(seconds) = seconds.filter(|_| load.refused == 0 && status != 101) {
            (load.timed, load.seconds) = (1, seconds);
        }
        load
    }

    pub fn mean_seconds(&self) -> Option<f64> {
        (self.timed > 0).then(|| self.seconds / self.timed as f64)
    }
}

impl std::ops::AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.answered += other.answered;
        self.refused += other.refused;
        self.failed += other.failed;
        self.timed += other.timed;
        self.seconds += other.seconds;
    }
}

/// A [`Load`] is stored for each so many seconds.
pub const LOAD_S: i64 = 10;
