//! For a warning that a flood could cause thousands of times a second.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::clock::seconds;

const PAUSE_S: u64 = 60;

pub struct Occasional(AtomicU64);

impl Occasional {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Does `work`, unless it has been done within the last minute.
    pub fn run(&self, work: impl FnOnce()) {
        let now = seconds() as u64;
        let if_due = |last: u64| (last.abs_diff(now) >= PAUSE_S).then_some(now);
        if self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, if_due).is_ok() {
            work();
        }
    }
}
