//! Who is anonymous in spite of a cookie, and who is not in spite of having none.

use std::time::Duration;

use ahash::RandomState;
use botbuster_core::Client;
use lru::LruCache;
use tokio::time::Instant;

use crate::shards::{SHARDS, Shards};
use crate::table::table;

/// In each shard. Whoever is forgotten as a guest only goes to the application.
const CAP: usize = 200_000 / SHARDS;
/// An author goes past the cache for this long, which is twice the age of a copy that is served under load.
const AUTHOR_TIME: Duration = Duration::from_secs(60);

struct Shard {
    /// Keyed hashes of a client and a cookie that a public page has given it.
    guest_cookies: LruCache<u64, (), RandomState>,
    /// When each client last changed something.
    authors: LruCache<Client, Instant, RandomState>,
}

impl Default for Shard {
    fn default() -> Self {
        Self { guest_cookies: table(CAP), authors: table(CAP) }
    }
}

#[derive(Default)]
pub struct Guests {
    shards: Shards<Shard>,
    hasher: RandomState,
}

impl Guests {
    /// `cookie` is `name=value`.
    pub fn give(&self, client: &Client, cookie: &[u8]) {
        self.shards.of(client).guest_cookies.put(self.hasher.hash_one((client, cookie)), ());
    }

    pub fn was_given(&self, client: &Client, cookie: &[u8]) -> bool {
        self.shards.of(client).guest_cookies.get(&self.hasher.hash_one((client, cookie))).is_some()
    }

    /// The cookie may stand for a member from now on.
    pub fn revoke(&self, client: &Client, cookie: &[u8]) {
        self.shards.of(client).guest_cookies.pop(&self.hasher.hash_one((client, cookie)));
    }

    pub fn note_author(&self, client: &Client) {
        self.shards.of(client).authors.put(client.clone(), Instant::now());
    }

    pub fn is_author(&self, client: &Client) -> bool {
        self.shards.of(client).authors.peek(client).is_some_and(|written| written.elapsed() < AUTHOR_TIME)
    }
}
