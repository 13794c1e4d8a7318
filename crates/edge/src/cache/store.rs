//! The pages that are wanted, with their copies, within a cap on memory.
//!
//! A page is known only by a hash until several clients have asked for it, so an endless crawl stores nothing. When memory
//! runs out, the least wanted pages go, however lately they were asked for.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use ahash::RandomState;
use botbuster_core::Client;
use lru::LruCache;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::copy::Copy;
use super::copyable::Obstacle;
use super::key::{Key, Variant, Vary};
use crate::shards::{SHARDS, Shards};

/// A one-time link is opened by its owner, and often by a scanner of mail before that.
const CLIENTS_NEEDED: usize = 3;
/// Pages that too few have asked for, in each shard.
const CANDIDATES: NonZeroUsize = NonZeroUsize::new(65_536 / SHARDS).unwrap();
/// What a page takes besides its key and its copies. It also keeps their number small enough to look through each second.
const PAGE_BYTES: usize = 4 << 10;
/// A request counts towards a page's popularity for about this many seconds.
const POPULARITY_SPAN_S: f64 = 600.0;
/// Eviction leaves this share of the memory taken, so that it is seldom needed.
const SHARE_AFTER_EVICTION: f64 = 0.9;

/// What the application's responses to anonymous requests have shown of a page.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub vary: Vary,
    pub obstacle: Option<Obstacle>,
    /// The application's time for one response.
    pub cost: Duration,
}

#[derive(Default)]
struct Candidate {
    clients: [u32; CLIENTS_NEEDED - 1],
    sighting: Option<Sighting>,
}

pub struct Page {
    /// `None` until a visitor has had it. So a fetch never sees what no visitor could.
    pub sighting: Option<Sighting>,
    /// It is wanted only because a copied page names it, and must turn out to be an asset.
    pub is_only_named: bool,
    pub copies: BTreeMap<Variant, Arc<Copy>>,
    /// The fetches that are under way. Each token is cancelled at its end.
    pub fetches: BTreeMap<Variant, CancellationToken>,
    pub last_variant: Variant,
    pub last_asked: Instant,
    /// No fetch is tried before this, after one that failed or that still waits for its turn.
    pub next_try: Instant,
    /// A fetch that began before this may bring what has been changed or purged since.
    pub dropped: Option<Instant>,
    pub hits: u64,
    /// Requests that a copy would have answered, had its headers allowed one.
    pub forbidden: u64,
    popularity: f64,
    last_client: u32,
    bytes: usize,
    total: Arc<AtomicUsize>,
}

impl Page {
    /// About how many requests it has had of late, not counting those that one client sends in a row.
    pub fn popularity(&self, now: Instant) -> f64 {
        self.popularity * (-(now - self.last_asked).as_secs_f64() / POPULARITY_SPAN_S).exp()
    }

    pub fn raise_popularity(&mut self, to: f64, now: Instant) {
        (self.popularity, self.last_asked) = (self.popularity(now).max(to), now);
    }

    /// Any client can read one that is not compressed.
    pub fn copy(&self, variant: Variant) -> Option<&Arc<Copy>> {
        let variant = variant.as_far_as(self.sighting?.vary);
        let copies = [self.copies.get(&variant.uncompressed()), self.copies.get(&variant)];
        copies.into_iter().flatten().max_by_key(|copy| copy.fetched)
    }

    pub fn drop_copies(&mut self) -> usize {
        self.dropped = Some(Instant::now());
        std::mem::take(&mut self.copies).len()
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}

struct Shard {
    candidates: LruCache<u64, Candidate, RandomState>,
    pages: BTreeMap<Key, Page>,
}

impl Default for Shard {
    fn default() -> Self {
        Self { candidates: LruCache::with_hasher(CANDIDATES, RandomState::new()), pages: BTreeMap::new() }
    }
}

#[derive(Default)]
pub struct Store {
    /// By target, so that all keys for one are found together.
    shards: Shards<Shard>,
    hasher: RandomState,
    /// Of the pages and of all copies that still exist.
    pub bytes: Arc<AtomicUsize>,
}

impl Store {
    fn new_page(&self, key: &Key, sighting: Option<Sighting>, popularity: f64) -> Page {
        let (now, bytes) = (Instant::now(), PAGE_BYTES + key.bytes());
        self.bytes.fetch_add(bytes, Relaxed);
        let (is_only_named, copies, fetches, last_variant, dropped, hits, forbidden, last_client) = Default::default();
        let (last_asked, next_try, total) = (now, now, self.bytes.clone());
        Page {
            sighting,
            is_only_named,
            copies,
            fetches,
            last_variant,
            last_asked,
            next_try,
            dropped,
            hits,
            forbidden,
            popularity,
            last_client,
            bytes,
            total,
        }
    }

    pub fn has_room(&self, max_bytes: usize) -> bool {
        self.bytes.load(Relaxed) + PAGE_BYTES < max_bytes
    }

    /// Counts a request, and gives `look` its page if enough clients have asked for that.
    pub fn ask<T>(
        &self,
        key: &Key,
        variant: Variant,
        client: &Client,
        max_bytes: usize,
        look: impl FnOnce(&mut Page) -> T,
    ) -> Option<T> {
        // No client's tag is 0, which stands for none.
        let (shard, client, now) =
            (&mut *self.shards.of(key.target()), self.hasher.hash_one(client) as u32 | 1, Instant::now());
        let page = match shard.pages.get_mut(key) {
            Some(page) => page,
            None => {
                let candidate = shard.candidates.get_or_insert_mut(self.hasher.hash_one(key), Candidate::default);
                if let Some(place) = candidate.clients.iter_mut().find(|known| [0, client].contains(known)) {
                    *place = client;
                    return None;
                }
                let page = self
                    .has_room(max_bytes)
                    .then(|| self.new_page(key, candidate.sighting, (CLIENTS_NEEDED - 1) as f64))?;
                shard.candidates.pop(&self.hasher.hash_one(key));
                shard.pages.entry(key.clone()).or_insert(page)
            }
        };
        let is_other_client = std::mem::replace(&mut page.last_client, client) != client;
        page.raise_popularity(page.popularity(now) + f64::from(is_other_client), now);
        page.last_variant = variant;
        Some(look(page))
    }

    /// Makes an asset as wanted as the page that names it.
    pub fn want_asset(&self, key: Key, popularity: f64, max_bytes: usize) {
        let mut shard = self.shards.of(key.target());
        if self.has_room(max_bytes) && !shard.pages.contains_key(&key) {
            let unseen = Sighting { vary: Vary::default(), obstacle: None, cost: Duration::ZERO };
            let mut page = self.new_page(&key, Some(unseen), 0.0);
            page.is_only_named = true;
            shard.pages.insert(key.clone(), page);
        }
        shard.pages.get_mut(&key).into_iter().for_each(|page| page.raise_popularity(popularity, Instant::now()));
    }

    pub fn with_page<T>(&self, key: &Key, work: impl FnOnce(&mut Page) -> T) -> Option<T> {
        self.shards.of(key.target()).pages.get_mut(key).map(work)
    }

    /// Notes what a visitor was given. While there are copies, only their own fetches are believed.
    pub fn sight(&self, key: &Key, sighting: Sighting) {
        let shard = &mut *self.shards.of(key.target());
        match shard.pages.get_mut(key) {
            Some(page) if page.copies.is_empty() => (page.sighting, page.is_only_named) = (Some(sighting), false),
            Some(_) => {}
            None => shard
                .candidates
                .peek_mut(&self.hasher.hash_one(key))
                .into_iter()
                .for_each(|it| it.sighting = Some(sighting)),
        }
    }

    /// Drops the copies of `target` on `host`, in all their kinds.
    pub fn drop_target(&self, host: &[u8], target: &[u8]) {
        let first = Key::before_all_for(target);
        let mut shard = self.shards.of(first.target());
        let pages = shard.pages.range_mut(first.clone()..).take_while(|(key, _)| key.target() == first.target());
        pages.filter(|(key, _)| key.host().eq_ignore_ascii_case(host)).for_each(|(_, page)| _ = page.drop_copies());
    }

    /// Looks at each page, with one shard locked at a time.
    pub fn each_page(&self, mut look: impl FnMut(&Key, &mut Page)) {
        self.shards.each().for_each(|mut shard| shard.pages.iter_mut().for_each(|(key, page)| look(key, page)));
    }

    /// Once the memory is nearly taken, evicts the pages that are least wanted for their size.
    pub fn make_room(&self, max_bytes: usize, wanted_bytes: usize) {
        let taken = self.bytes.load(Relaxed) + wanted_bytes + PAGE_BYTES;
        if taken < max_bytes {
            return;
        }
        let (mut pages, now) = (Vec::new(), Instant::now());
        self.each_page(|key, page| {
            let bytes = page.bytes + page.copies.values().map(|copy| copy.body.len()).sum::<usize>();
            // By the root of its size, or a flood of tiny pages would outweigh an article that everyone reads.
            pages.push((page.popularity(now) / (bytes as f64).sqrt(), bytes, key.clone()));
        });
        pages.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut excess = taken.saturating_sub((SHARE_AFTER_EVICTION * max_bytes as f64) as usize);
        for (_, bytes, key) in pages {
            if excess == 0 {
                break;
            }
            self.shards.of(key.target()).pages.remove(&key);
            excess = excess.saturating_sub(bytes);
        }
    }
}
