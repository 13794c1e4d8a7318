//! A value in several parts, each with a lock of its own, so that requests seldom wait for one another.

use std::hash::Hash;
use std::sync::atomic::{AtomicUsize, Ordering};

use ahash::RandomState;
use parking_lot::{Mutex, MutexGuard};

pub const SHARDS: usize = 32;

/// Processors fetch 128 bytes at once, and would pass them to and fro if two threads wrote to them.
#[repr(align(128))]
struct Shard<T>(Mutex<T>);

/// Choose the shard of one such value always by thread, or always by key.
pub struct Shards<T> {
    all: Box<[Shard<T>]>,
    /// Keyed, so that nobody can aim at one shard.
    hasher: RandomState,
}

impl<T: Default> Default for Shards<T> {
    fn default() -> Self {
        Self { all: (0..SHARDS).map(|_| Shard(Mutex::default())).collect(), hasher: RandomState::new() }
    }
}

impl<T> Shards<T> {
    pub fn of_this_thread(&self) -> MutexGuard<'_, T> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static PLACE: usize = THREADS.fetch_add(1, Ordering::Relaxed) % SHARDS);
        self.all[PLACE.with(|place| *place)].0.lock()
    }

    pub fn of(&self, key: &(impl Hash + ?Sized)) -> MutexGuard<'_, T> {
        self.all[self.hasher.hash_one(key) as usize % SHARDS].0.lock()
    }

    /// One after the other.
    pub fn each(&self) -> impl Iterator<Item = MutexGuard<'_, T>> {
        self.all.iter().map(|shard| shard.0.lock())
    }
}
