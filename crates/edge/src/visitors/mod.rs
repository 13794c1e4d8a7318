//! What is known of each visitor: when it came, what it has used, and its pass.

mod browsers;
mod first_seen;
mod health_checks;
mod pass;
mod passes;
mod record;
mod retries;

use std::num::NonZeroUsize;

use ahash::RandomState;
use botbuster_core::Client;
use lru::LruCache;

use crate::shards::SHARDS;
pub(crate) use browsers::Browsers;
pub use first_seen::FirstSeen;
pub use pass::{DEFAULT_DIFFICULTY, DIFFICULTIES, Signer, Ticket};
pub(crate) use pass::{LIFE_S, PUZZLES};
pub(crate) use passes::{Passes, Use};
use record::VisitorRecord;

/// Visitors that are remembered in each shard. Past that, the one that was seen least lately goes.
const CAP: NonZeroUsize = NonZeroUsize::new(150_000 / SHARDS).unwrap();

/// The records of one shard's visitors.
pub(crate) struct Visitors(LruCache<Client, VisitorRecord, RandomState>);

impl Default for Visitors {
    fn default() -> Self {
        Self(LruCache::with_hasher(CAP, RandomState::new()))
    }
}

impl Visitors {
    pub fn get(&self, client: &Client) -> Option<&VisitorRecord> {
        self.0.peek(client)
    }

    pub fn get_mut(&mut self, client: &Client) -> Option<&mut VisitorRecord> {
        self.0.peek_mut(client)
    }

    pub fn get_or_add(&mut self, client: &Client) -> &mut VisitorRecord {
        self.0.get_or_insert_mut_ref(client, VisitorRecord::default)
    }
}
