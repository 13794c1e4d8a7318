//! Requests over time.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::SLOT_S;

const MAX_BUCKETS: usize = 1 << 16;
const MAX_COARSE_BUCKETS: usize = 720;

/// Requests over time. Its buckets widen as the log grows, so its size is bounded.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Timeline {
    #[serde(deserialize_with = "at_least_a_slot")]
    width: u32,
    /// Starts and counts, in order. They are stored as a map.
    #[serde(serialize_with = "to_map", deserialize_with = "from_map")]
    buckets: Vec<(u32, u64)>,
}

fn to_map<S: Serializer>(buckets: &[(u32, u64)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(buckets.iter().copied())
}

fn from_map<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<(u32, u64)>, D::Error> {
    BTreeMap::deserialize(deserializer).map(Vec::from_iter)
}

fn at_least_a_slot<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    u32::deserialize(deserializer).map(|width| width.max(SLOT_S))
}

impl Default for Timeline {
    fn default() -> Self {
        Self { width: SLOT_S, buckets: Vec::new() }
    }
}

impl Timeline {
    /// Seconds in one bucket.
    pub fn width(&self) -> u32 {
        self.width
    }

    /// The start (seconds since 1970) and count of each bucket that is not empty, in order.
    pub fn buckets(&self) -> impl DoubleEndedIterator<Item = (i64, u64)> {
        self.buckets.iter().map(|&(start, count)| (i64::from(start), count))
    }

    /// The requests of all its buckets.
    pub fn total(&self) -> u64 {
        self.buckets.iter().map(|&(_, count)| count).sum()
    }

    /// The same requests in at most 720 buckets, as a serialized incident or botnet has them.
    pub fn coarse(&self) -> Self {
        let mut coarse = self.clone();
        while coarse.buckets.len() > MAX_COARSE_BUCKETS {
            coarse.widen_to(MAX_COARSE_BUCKETS);
        }
        coarse
    }

    /// Requests in the buckets that touch the seconds from `first` through `last`.
    pub(in crate::detector) fn between(&self, first: u32, last: u32) -> u64 {
        let start = first - first % self.width;
        let later = self.buckets[self.place(start)..].iter();
        later.take_while(|&&(time, _)| time <= last.max(start)).map(|(_, count)| count).sum()
    }

    #[inline]
    pub(in crate::detector) fn add(&mut self, time: u32, count: u64) {
        match self.buckets.last_mut() {
            Some((start, last)) if time.wrapping_sub(*start) < self.width => *last += count,
            _ => self.add_anywhere(time, count),
        }
    }

    fn add_anywhere(&mut self, time: u32, count: u64) {
        let start = time - time % self.width;
        let place = self.place(start);
        match self.buckets.get_mut(place) {
            Some((known, sum)) if *known == start => *sum += count,
            _ => self.buckets.insert(place, (start, count)),
        }
        self.widen_to(MAX_BUCKETS);
    }

    /// Of the first bucket that begins at `start` or later.
    fn place(&self, start: u32) -> usize {
        self.buckets.partition_point(|&(time, _)| time < start)
    }

    /// Puts `slots`, which are starts and counts in order, in place of the buckets that they fill.
    pub(in crate::detector) fn replace(&mut self, slots: impl Iterator<Item = (u32, u64)>) {
        let mut slots = slots.peekable();
        let Some(first) = slots.peek().map(|&(start, _)| start.next_multiple_of(self.width)) else { return };
        self.buckets.truncate(self.place(first));
        slots.filter(|&(start, count)| start >= first && count > 0).for_each(|(start, count)| self.add(start, count));
    }

    /// `width` is in seconds, and at least a slot.
    pub(in crate::detector) fn from_buckets(width: u32, buckets: impl Iterator<Item = (u32, u64)>) -> Self {
        Self { width: width.max(SLOT_S), buckets: BTreeMap::from_iter(buckets).into_iter().collect() }
    }

    /// Doubles the buckets' width if there are more than `most`.
    pub(in crate::detector) fn widen_to(&mut self, most: usize) {
        if self.buckets.len() > most {
            self.width = self.width.saturating_mul(2);
            let mut wider = BTreeMap::new();
            for &(time, count) in &self.buckets {
                *wider.entry(time - time % self.width).or_default() += count;
            }
            self.buckets = wider.into_iter().collect();
        }
    }
}
