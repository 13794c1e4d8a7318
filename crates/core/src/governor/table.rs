//! Tables of bounded size, for keys that an attacker chooses.

use std::borrow::Borrow;
use std::hash::Hash;
use std::num::NonZeroUsize;

use ahash::RandomState;
use lru::LruCache;

/// When it is full, the entry that was used least lately goes.
pub type Recent<K, V> = LruCache<K, V, RandomState>;

/// It takes memory only as it fills.
pub fn recent<K: Hash + Eq, V>(cap: usize) -> Recent<K, V> {
    let mut table = LruCache::unbounded_with_hasher(RandomState::new());
    table.resize(NonZeroUsize::new(cap).unwrap_or(NonZeroUsize::MIN));
    table
}

/// New keys compete only with each other, so a swarm of keys that come once pushes out none that has been kept.
pub struct Segmented<K, V> {
    new: Recent<K, V>,
    kept: Recent<K, V>,
}

impl<K: Hash + Eq, V> Segmented<K, V> {
    /// Each of its two parts holds up to `cap` entries.
    pub fn new(cap: usize) -> Self {
        Self { new: recent(cap), kept: recent(cap) }
    }

    pub fn get<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        self.kept.get_mut(key).or_else(|| self.new.get_mut(key))
    }

    /// It does not count as a use.
    pub fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.kept.peek(key).or_else(|| self.new.peek(key))
    }

    /// `key` must not be in the table.
    pub fn insert(&mut self, key: K, value: V) {
        self.new.put(key, value);
    }

    pub fn keep<Q: Hash + Eq + ?Sized>(&mut self, key: &Q)
    where
        K: Borrow<Q>,
    {
        if let Some((key, value)) = self.new.pop_entry(key) {
            self.kept.put(key, value);
        }
    }

    pub fn retain(&mut self, is_wanted: impl Fn(&V) -> bool) {
        self.new.retain(|_, value| is_wanted(value));
        self.kept.retain(|_, value| is_wanted(value));
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.new.iter_mut().chain(self.kept.iter_mut()).map(|(_, value)| value)
    }

    /// Each entry and whether it is kept, with those that would go first in front.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V, bool)> {
        let new = self.new.iter().rev().map(|(key, value)| (key, value, false));
        new.chain(self.kept.iter().rev().map(|(key, value)| (key, value, true)))
    }
}

#[test]
fn a_million_keys_stay_within_the_cap_and_push_out_no_kept_one() {
    let mut table = Segmented::new(1000);
    table.insert(0, "kept");
    table.keep(&0);
    (1..=1_000_000).for_each(|key| table.insert(key, "new"));
    assert_eq!(table.iter().count(), 1001);
    assert_eq!(table.get(&0), Some(&mut "kept"));
}
