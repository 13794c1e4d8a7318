//! Bounded counting of things that an attacker chooses.

use std::cmp::Reverse;
use std::hash::Hash;

use ahash::{AHashMap, AHashSet};
use serde::{Deserialize, Serialize};

/// The commonest keys. Counts are exact until more than `CAP` keys have been seen.
#[derive(Clone, Serialize, Deserialize)]
pub struct Commonest<K: Hash + Eq>(pub AHashMap<K, u64>);

impl<K: Hash + Eq> Default for Commonest<K> {
    fn default() -> Self {
        Self(AHashMap::new())
    }
}

impl<K: Hash + Ord + Clone> Commonest<K> {
    const CAP: usize = 8192;

    pub fn add(&mut self, key: K) {
        self.add_times(key, 1);
    }

    pub fn add_times(&mut self, key: K, times: u64) {
        *self.0.entry(key).or_default() += times;
        if self.0.len() > Self::CAP {
            self.0 = self.top(Self::CAP / 4).into_iter().collect();
        }
    }

    pub fn top(&self, most: usize) -> Vec<(K, u64)> {
        let mut all: Vec<_> = self.0.iter().map(|(key, &count)| (Reverse(count), key)).collect();
        all.sort_unstable();
        all.into_iter().take(most).map(|(Reverse(count), key)| (key.clone(), count)).collect()
    }
}

/// Counts distinct fingerprints: exactly up to 65,536, then to within about 1%.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Distinct {
    pub kept: AHashSet<u32>,
    pub halvings: u32,
}

impl Distinct {
    pub fn add(&mut self, print: u32) {
        // Most have come before, and a look-up is cheaper than an insertion.
        let is_new = print.trailing_zeros() >= self.halvings && !self.kept.contains(&print);
        if is_new && self.kept.insert(print) && self.kept.len() > 1 << 16 {
            self.halvings += 1;
            self.kept.retain(|print| print.trailing_zeros() >= self.halvings);
        }
    }

    pub fn count(&self) -> u64 {
        (self.kept.len() as u64) << self.halvings
    }
}
