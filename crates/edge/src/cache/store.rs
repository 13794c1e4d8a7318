//! The pages that are wanted, with their copies, within a cap on memory.
//!
//! A page is known only by a hash until several clients have asked for it, so an endless crawl stores nothing. When memory
//! runs out, the least wanted pages go, however lately they were asked for.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ahash::RandomState;
use botbuster_core::Client;
use lru::LruCache;
use tokio::time::Instant;

use super::key::{Key, Variant, Vary};
use super::page::{Askers, PAGE_BYTES, Page, Sighting};
use crate::shards::{SHARDS, Shards};

/// Pages that too few have asked for, in each shard.
const CANDIDATES: NonZeroUsize = NonZeroUsize::new(65_536 / SHARDS).unwrap();
/// Eviction leaves this share of the memory taken, so that it is seldom needed.
const SHARE_AFTER_EVICTION: f64 = 0.9;

#[derive(Default)]
struct Candidate {
    askers: Askers,
    sighting: Option<Sighting>,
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
    pub fn has_room(&self, max_bytes: usize) -> bool {
        self.bytes.load(Relaxed) + PAGE_BYTES < max_bytes
    }

    /// Counts a request, and gives `look` its page if enough clients have asked for that.
    pub fn ask<T>(
        &self,
        key: &Key,
        variant: Variant,
        client: &Client,
        is_under_load: bool,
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
                candidate.askers.add(client);
                if !candidate.askers.are_enough(is_under_load) || !self.has_room(max_bytes) {
                    return None;
                }
                let mut page = Page::new(key, candidate.sighting, 1.0, &self.bytes);
                page.askers = candidate.askers;
                shard.candidates.pop(&self.hasher.hash_one(key));
                shard.pages.entry(key.clone()).or_insert(page)
            }
        };
        page.count_request(client, variant, now);
        Some(look(page))
    }

    /// Makes an asset as wanted as the page that names it.
    pub fn want_asset(&self, key: Key, popularity: f64, max_bytes: usize) {
        let mut shard = self.shards.of(key.target());
        if self.has_room(max_bytes) && !shard.pages.contains_key(&key) {
            let unseen = Sighting { vary: Vary::default(), obstacle: None, cost: Duration::ZERO };
            let mut page = Page::new(&key, Some(unseen), 0.0, &self.bytes);
            (page.is_only_named, page.askers) = (true, Askers::ENOUGH);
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
            Some(page) if page.copies().next().is_none() => {
                (page.sighting, page.is_only_named) = (Some(sighting.after(page.sighting)), false)
            }
            Some(_) => {}
            None => shard
                .candidates
                .peek_mut(&self.hasher.hash_one(key))
                .into_iter()
                .for_each(|it| it.sighting = Some(sighting.after(it.sighting))),
        }
    }

    /// Tells the pages for `target` on `host`, of all kinds, that they have changed.
    pub fn note_change(&self, host: &[u8], target: &[u8]) {
        let first = Key::before_all_for(target);
        let mut shard = self.shards.of(first.target());
        let pages = shard.pages.range_mut(first.clone()..).take_while(|(key, _)| key.target() == first.target());
        pages.filter(|(key, _)| key.host().eq_ignore_ascii_case(host)).for_each(|(_, page)| page.note_change());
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
            let bytes = page.bytes();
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
