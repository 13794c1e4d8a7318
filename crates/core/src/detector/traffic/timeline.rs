//! Requests over time.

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
    pub(in crate::detector) fn between(&self, first: u32, last: u32) -> u64 {
        let start = first - first % self.width;
        self.buckets.range(start..=last.max(start)).map(|(_, count)| count).sum()
    }

    pub(in crate::detector) fn add(&mut self, time: u32, count: u64) {
        match self.buckets.last_entry() {
            Some(last) if time.wrapping_sub(*last.key()) < self.width => *last.into_mut() += count,
            _ => {
                *self.buckets.entry(time - time % self.width).or_default() += count;
                self.widen_to(MAX_BUCKETS);
            }
        }
    }

    /// Puts `slots`, which are starts and counts in order, in place of the buckets that they fill.
    pub(in crate::detector) fn replace(&mut self, slots: impl Iterator<Item = (u32, u64)>) {
        let mut slots = slots.peekable();
        let Some(first) = slots.peek().map(|&(start, _)| start.next_multiple_of(self.width)) else { return };
        self.buckets.split_off(&first);
        slots.filter(|&(start, count)| start >= first && count > 0).for_each(|(start, count)| self.add(start, count));
    }

    /// `width` is in seconds, and at least a slot.
    pub(in crate::detector) fn from_buckets(width: u32, buckets: impl Iterator<Item = (u32, u64)>) -> Self {
        Self { width: width.max(SLOT_S), buckets: buckets.collect() }
    }

    /// Doubles the buckets' width if there are more than `most`.
    pub(in crate::detector) fn widen_to(&mut self, most: usize) {
        if self.buckets.len() > most {
            self.width = self.width.saturating_mul(2);
            for (time, count) in std::mem::take(&mut self.buckets) {
                *self.buckets.entry(time - time % self.width).or_default() += count;
            }
        }
    }
}
