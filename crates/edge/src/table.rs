//! A table of bounded size, for keys that an attacker chooses.

use std::hash::Hash;
use std::num::NonZeroUsize;

use ahash::RandomState;
use lru::LruCache;

/// It takes memory only as it fills. When it is full, the entry that was used least lately goes.
pub fn table<K: Hash + Eq, V>(cap: usize) -> LruCache<K, V, RandomState> {
    let mut table = LruCache::unbounded_with_hasher(RandomState::new());
    table.resize(NonZeroUsize::new(cap).unwrap_or(NonZeroUsize::MIN));
    table
}
