use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::SLOT_S;

const MAX_BUCKETS: usize = 1 << 16;

/// Requests over time. Its buckets widen as the log grows, so its size is bounded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Timeline {
    width: u32,
    buckets: BTreeMap<u32, u64>,
}

impl Default for Timeline {
    fn default() -> Self {
        Self { width: SLOT_S, buckets: BTreeMap::new() }
    }
}

impl Timeline {
    /// Seconds in one bucket.
    pub fn width(&self) -> u32 {
        self.width
    }

    /// The start (seconds since 1970) and count of each bucket that is not empty, in order.
    pub fn buckets(&self) -> impl DoubleEndedIterator<Item = (i64, u64)> {
        self.buckets.iter().map(|(&start, &count)| (i64::from(start), count))
    }

    /// Requests in the buckets that touch the seconds from `first` through `last`.
    pub(super) fn between(&self, first: u32, last: u32) -> u64 {
        let start = first - first % self.width;
        self.buckets.range(start..=last.max(start)).map(|(_, count)| count).sum()
    }

    pub(super) fn add(&mut self, time: u32, count: u64) {
        let start = time - time % self.width;
        match self.buckets.last_entry() {
            Some(last) if *last.key() == start => *last.into_mut() += count,
            _ => *self.buckets.entry(start).or_default() += count,
        }
        if self.buckets.len() > MAX_BUCKETS {
            self.width *= 2;
            for (time, count) in std::mem::take(&mut self.buckets) {
                *self.buckets.entry(time - time % self.width).or_default() += count;
            }
        }
    }
}

/// Saves about the last day of `timeline`.
pub fn save_recent<S: serde::Serializer>(timeline: &Timeline, to: S) -> Result<S::Ok, S::Error> {
    let buckets = timeline.buckets.iter().rev().take(86_400 / SLOT_S as usize).map(|(&time, &count)| (time, count));
    Timeline { width: timeline.width, buckets: buckets.collect() }.serialize(to)
}
