//! Who was reading the site before a rule came, so that the rule takes no pictures or API calls from them.

use std::num::NonZeroUsize;

use ahash::RandomState;
use botbuster_core::Client;
use lru::LruCache;

use super::passes::ONE_PERSON;
use crate::policy::budget::Budget;
use crate::shards::SHARDS;

/// Clients that are remembered in each shard. Past that, the one that was seen least lately goes.
const CAP: NonZeroUsize = NonZeroUsize::new(50_000 / SHARDS).unwrap();

struct Reader {
    /// When it first opened a page, if it has.
    first_page: Option<i64>,
    budget: Budget,
}

pub struct Readers(LruCache<Client, Reader, RandomState>);

impl Default for Readers {
    fn default() -> Self {
        Self(LruCache::with_hasher(CAP, RandomState::new()))
    }
}

impl Readers {
    fn reader(&mut self, client: &Client) -> &mut Reader {
        self.0.get_or_insert_mut(client.clone(), || Reader { first_page: None, budget: Budget::default() })
    }

    pub fn note_page(&mut self, client: &Client, now: i64) {
        self.reader(client).first_page.get_or_insert(now);
    }

    pub fn came_by(&self, client: &Client, time: i64) -> bool {
        self.0.peek(client).and_then(|reader| reader.first_page).is_some_and(|first| first <= time)
    }

    /// Spends one request of one person's fair share.
    pub fn spend(&mut self, client: &Client, now: f64) -> bool {
        self.reader(client).budget.spend(1.0, ONE_PERSON, now)
    }
}
