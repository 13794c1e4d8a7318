//! What the cache holds and has done, for the operator.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use botbuster_access::target;
use serde::{Deserialize, Serialize};

use super::Cache;
use super::copy::Occasion;
use super::copyable::Obstacle;

/// Names of cookies and headers that each thread counts. An attacker can make up any number.
const MAX_NAMES: usize = 64;
const MAX_NAME_BYTES: usize = 64;

/// Totals since the proxy began. A miss is a request that had no copy while the application lacked room.
#[derive(Clone, Default)]
pub struct Counts {
    pub hits_under_load: u64,
    pub hits_in_outage: u64,
    /// The application's time that the hits under load would have taken.
    pub saved: Duration,
    pub fetches: u64,
    /// By what stood in the way. With `None` nothing did, and the copy had yet to be fetched.
    pub misses: BTreeMap<Option<Obstacle>, u64>,
    /// The misses for a cookie or a header, by its name.
    pub names: BTreeMap<(Obstacle, String), u64>,
}

impl Counts {
    pub(super) fn add_hit(&mut self, occasion: Occasion, cost: Duration) {
        match occasion {
            Occasion::Load => (self.hits_under_load, self.saved) = (self.hits_under_load + 1, self.saved + cost),
            Occasion::Outage => self.hits_in_outage += 1,
        }
    }

    pub(super) fn add_miss(&mut self, obstacle: Option<Obstacle>) {
        *self.misses.entry(obstacle).or_default() += 1;
    }

    pub(super) fn add_name(&mut self, obstacle: Obstacle, name: &[u8]) {
        let name = (obstacle, String::from_utf8_lossy(&name[..name.len().min(MAX_NAME_BYTES)]).into_owned());
        if self.names.len() >= MAX_NAMES && !self.names.contains_key(&name) {
            self.names.retain(|_, count| *count > 1);
        }
        if self.names.len() < MAX_NAMES || self.names.contains_key(&name) {
            *self.names.entry(name).or_default() += 1;
        }
    }

    /// The requests that came while the application lacked room, as far as a copy could have answered their method.
    pub fn under_load(&self) -> u64 {
        self.hits_under_load + self.misses.values().sum::<u64>()
    }
}

/// One page that has a copy. Its texts are a client's.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Listed {
    pub host: String,
    pub target: String,
    /// Of all its variants together.
    pub bytes: usize,
    /// When the newest was fetched, in seconds since 1970.
    pub fetched: i64,
    pub hits: u64,
}

/// Pages that would have been served from copies, had their headers allowed it.
#[derive(Clone, Debug, PartialEq)]
pub struct Forbidden {
    /// What `public` would have to name.
    pub prefix: String,
    pub pages: u64,
    pub requests: u64,
}

impl Cache {
    pub fn counts(&self) -> Counts {
        let mut all = Counts::default();
        for one in self.counts.each() {
            all.hits_under_load += one.hits_under_load;
            all.hits_in_outage += one.hits_in_outage;
            all.saved += one.saved;
            all.fetches += one.fetches;
            one.misses.iter().for_each(|(obstacle, count)| *all.misses.entry(*obstacle).or_default() += count);
            one.names.iter().for_each(|(name, count)| *all.names.entry(name.clone()).or_default() += count);
        }
        all
    }

    pub fn bytes(&self) -> usize {
        self.store.bytes.load(Relaxed)
    }

    /// The `most` wanted pages that have a copy, and how many have one in all.
    pub fn list(&self, most: usize) -> (Vec<Listed>, usize) {
        let (mut pages, now, wall_clock) = (Vec::new(), tokio::time::Instant::now(), crate::clock::seconds());
        self.store.each_page(|key, page| {
            if let Some(newest) = page.copies().map(|copy| copy.fetched).max() {
                let bytes = page.copies().map(|copy| copy.body.len()).sum();
                pages.push((page.popularity(now), key.clone(), bytes, newest, page.hits));
            }
        });
        pages.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let listed = pages.iter().take(most).map(|(_, key, bytes, newest, hits)| Listed {
            host: String::from_utf8_lossy(key.host()).into(),
            target: String::from_utf8_lossy(key.target()).into(),
            bytes: *bytes,
            fetched: (wall_clock - (now - *newest).as_secs_f64()) as i64,
            hits: *hits,
        });
        (listed.collect(), pages.len())
    }

    /// Since the last call, by the first folder of their paths.
    pub fn take_forbidden(&self) -> Vec<Forbidden> {
        let mut prefixes = BTreeMap::<String, (u64, u64)>::new();
        self.store.each_page(|key, page| {
            if page.forbidden > 0 {
                let (pages, requests) = prefixes.entry(prefix_of(key.target())).or_default();
                (*pages, *requests) = (*pages + 1, *requests + std::mem::take(&mut page.forbidden));
            }
        });
        prefixes.into_iter().map(|(prefix, (pages, requests))| Forbidden { prefix, pages, requests }).collect()
    }
}

/// A path with no folder stands for itself alone, since `/` would vouch for the whole site.
fn prefix_of(sent: &[u8]) -> String {
    let normalized = target::normalized(sent);
    let path = target::as_in_rules(target::split(&normalized).0);
    match path.get(1..).and_then(|rest| rest.find('/')) {
        Some(end) => path[..end + 2].into(),
        None => format!("{path}$"),
    }
}
