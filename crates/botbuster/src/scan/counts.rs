//! Counts of things that an attacker chooses, in bounded memory.

use std::cmp::Reverse;
use std::hash::Hash;

use ahash::AHashMap;

const MAX_KEYS: usize = 100_000;

/// When the table is full its rarer half goes, so from then on a count may be low.
pub struct Counts<K> {
    table: AHashMap<K, u64>,
    is_exact: bool,
}

impl<K> Default for Counts<K> {
    fn default() -> Self {
        Self { table: AHashMap::new(), is_exact: true }
    }
}

impl<K: Hash + Eq> Counts<K> {
    pub fn add(&mut self, key: K) {
        *self.table.entry(key).or_default() += 1;
        if self.table.len() > MAX_KEYS {
            let mut counts: Vec<u64> = self.table.values().copied().collect();
            let (_, &mut median, _) = counts.select_nth_unstable(MAX_KEYS / 2);
            self.table.retain(|_, count| *count > median);
            self.is_exact = false;
        }
    }

    /// `None` if it has been dropped.
    pub fn get(&self, key: &K) -> Option<u64> {
        self.table.get(key).copied()
    }

    pub fn is_exact(&self) -> bool {
        self.is_exact
    }

    /// The commonest first.
    pub fn ranked(&self, name: impl Fn(&K) -> String) -> Vec<(String, u64)> {
        let mut all: Vec<_> = self.table.iter().map(|(key, &count)| (name(key), count)).collect();
        all.sort_unstable_by(|(a, a_count), (b, b_count)| (Reverse(a_count), a).cmp(&(Reverse(b_count), b)));
        all
    }
}
