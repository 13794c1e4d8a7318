//! A table of bounded size, for keys that an attacker chooses.

use std::hash::Hash;

use ahash::AHashMap;

/// It holds up to twice `cap` entries. Those that were used least lately go first.
pub struct Recent<K, V> {
    cap: usize,
    newer: AHashMap<K, V>,
    older: AHashMap<K, V>,
}

impl<K: Hash + Eq, V> Recent<K, V> {
    pub fn new(cap: usize) -> Self {
        Self { cap, newer: AHashMap::new(), older: AHashMap::new() }
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.newer.get(key).or_else(|| self.older.get(key))
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.newer.get_mut(key).or_else(|| self.older.get_mut(key))
    }

    /// The value of `key`, which is `new` if it has none.
    pub fn entry(&mut self, key: K, new: impl FnOnce() -> V) -> &mut V {
        if self.newer.len() >= self.cap && !self.newer.contains_key(&key) {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.entry(key).or_insert_with_key(|key| self.older.remove(key).unwrap_or_else(new))
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.newer.values().chain(self.older.values())
    }
}

#[test]
fn a_million_keys_stay_within_the_cap_and_one_in_use_stays() {
    let mut table = Recent::new(1000);
    for key in 1..=1_000_000 {
        table.entry(key, || 0);
        *table.entry(0, || 0) += 1;
    }
    assert!(table.values().count() <= 2000);
    assert_eq!(table.get(&0), Some(&1_000_000));
}
