//! The hashes of the sessions and tokens that count as logged in.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ahash::RandomState;
use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::clock::seconds;
use crate::shards::{SHARDS, Shards};
use crate::table::table;

/// Past this many, the one that was used least lately goes.
const CAP: usize = 100_000;
/// A login counts for this many seconds, which is about as long as "remember me" lasts.
const LIFE_S: i64 = 30 * 86_400;

/// A hash, the member that it stands for, and until when. One that has ended has 0 there.
///
/// This is stored, and sent to a fleet: it never changes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Login(pub u64, pub u64, pub i64);

struct Shard(LruCache<u64, Login, RandomState>);

impl Default for Shard {
    fn default() -> Self {
        Self(table(CAP / SHARDS))
    }
}

#[derive(Default)]
pub struct Members {
    shards: Shards<Shard>,
    /// Once somebody asks for them: the changes that it has not been told of.
    untold: Mutex<Option<Vec<Login>>>,
    changes: AtomicU64,
}

impl Members {
    pub(super) fn get(&self, hash: u64) -> Option<u64> {
        let &Login(_, member, until) = self.shards.of(&hash).0.get(&hash)?;
        (until > seconds() as i64).then_some(member)
    }

    pub(super) fn add(&self, hash: u64, member: u64) {
        self.change(Login(hash, member, seconds() as i64 + LIFE_S));
    }

    pub(super) fn remove(&self, hash: u64) {
        if self.get(hash).is_some() {
            self.change(Login(hash, 0, 0));
        }
    }

    fn change(&self, login: Login) {
        self.adopt(&[login]);
        self.untold.lock().iter_mut().filter(|untold| untold.len() < CAP).for_each(|untold| untold.push(login));
    }

    /// Takes those that were stored, or that another proxy has seen.
    pub fn adopt(&self, logins: &[Login]) {
        self.changes.fetch_add(logins.len() as u64, Relaxed);
        for &login @ Login(hash, _, until) in logins {
            let table = &mut self.shards.of(&hash).0;
            _ = if until > seconds() as i64 { table.put(hash, login) } else { table.pop(&hash) };
        }
    }

    /// It rises with each change.
    pub fn version(&self) -> u64 {
        self.changes.load(Relaxed)
    }

    pub fn all(&self) -> Vec<Login> {
        self.shards.each().flat_map(|shard| Vec::from_iter(shard.0.iter().rev().map(|(_, &login)| login))).collect()
    }

    /// The changes since the last call. The first gives all logins.
    pub fn take_changes(&self) -> Vec<Login> {
        let untold = self.untold.lock().replace(Vec::new());
        untold.unwrap_or_else(|| self.all())
    }
}
