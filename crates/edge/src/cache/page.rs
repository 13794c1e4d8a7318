//! One page that several clients have asked for, and its copies.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use botbuster_access::{Rate, TokenBucket};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::copy::Copy;
use super::copyable::Obstacle;
use super::key::{Key, Variant, Vary};

/// What a page takes besides its key and its copies. It also keeps their number small enough to look through each second.
pub const PAGE_BYTES: usize = 4 << 10;
/// A request counts towards a page's popularity for about this many seconds.
const POPULARITY_SPAN_S: f64 = 600.0;
const COST_RISE: f64 = 1.05;
/// An attacker can make up any number of languages. Past this many variants, the least wanted goes.
const MAX_VARIANTS: usize = 32;
/// Most applications answer a POST to any page, so anyone can "change" one. Past this rate, its copies stay while they
/// are fetched anew.
const DROPS: Rate = Rate { per_second: 0.1, burst: 3.0 };

/// Hashes of the first clients that have asked for a page. None of them is 0.
#[derive(Clone, Copy, Default)]
pub struct Askers([u32; 3]);

impl Askers {
    pub const ENOUGH: Self = Self([1; 3]);

    pub fn add(&mut self, client: u32) {
        self.0.iter_mut().find(|known| [0, client].contains(known)).into_iter().for_each(|place| *place = client);
    }

    /// A one-time link is opened by its owner, and often by a scanner of mail before that, so a fetch of our own needs
    /// three. Under load two are enough: the fetch then takes the place of a request that would have been sent anyway.
    pub fn are_enough(self, is_under_load: bool) -> bool {
        self.0[if is_under_load { 1 } else { 2 }] != 0
    }
}

/// What the application's responses to anonymous requests have shown of a page.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub vary: Vary,
    pub obstacle: Option<Obstacle>,
    /// The application's time for one response.
    pub cost: Duration,
}

impl Sighting {
    /// A time under load includes a wait in the application, so the cost rises only slowly from what was seen `before`.
    pub fn after(self, before: Option<Self>) -> Self {
        let most = before.map(|before| before.cost.mul_f64(COST_RISE)).filter(|most| !most.is_zero());
        Self { cost: self.cost.min(most.unwrap_or(self.cost)), ..self }
    }
}

struct Kept {
    /// `None` if the application gave this variant something that cannot be copied, such as a redirect to its language.
    copy: Option<Arc<Copy>>,
    since: Instant,
    asked: u64,
}

pub struct Page {
    /// `None` until a visitor has had it. So a fetch never sees what no visitor could.
    pub sighting: Option<Sighting>,
    /// It is wanted only because a copied page names it, and must turn out to be an asset.
    pub is_only_named: bool,
    /// The fetches that are under way. Each token is cancelled at its end.
    pub fetches: BTreeMap<Variant, CancellationToken>,
    pub askers: Askers,
    pub last_variant: Variant,
    pub last_asked: Instant,
    /// No fetch is tried before this, after one that failed or that still waits for its turn.
    pub next_try: Instant,
    /// When it was last changed. An older copy is due for a fetch.
    changed: Option<Instant>,
    pub hits: u64,
    /// Requests that a copy would have answered, had its headers allowed one.
    pub forbidden: u64,
    variants: BTreeMap<Variant, Kept>,
    /// A fetch that began before this may bring what has been changed or purged since.
    dropped: Option<Instant>,
    drops: TokenBucket,
    created: Instant,
    popularity: f64,
    last_client: u32,
    own_bytes: usize,
    total: Arc<AtomicUsize>,
}

impl Page {
    /// Its bytes are added to `total`.
    pub fn new(key: &Key, sighting: Option<Sighting>, popularity: f64, total: &Arc<AtomicUsize>) -> Self {
        let (now, own_bytes) = (Instant::now(), PAGE_BYTES + key.bytes());
        total.fetch_add(own_bytes, Relaxed);
        Self {
            sighting,
            is_only_named: false,
            fetches: BTreeMap::new(),
            askers: Askers::default(),
            last_variant: Variant::default(),
            last_asked: now,
            next_try: now,
            changed: None,
            hits: 0,
            forbidden: 0,
            variants: BTreeMap::new(),
            dropped: None,
            drops: TokenBucket::default(),
            created: now,
            popularity,
            last_client: 0,
            own_bytes,
            total: total.clone(),
        }
    }

    /// About how many requests it has had of late, not counting those that one client sends in a row.
    pub fn popularity(&self, now: Instant) -> f64 {
        self.popularity * (-(now - self.last_asked).as_secs_f64() / POPULARITY_SPAN_S).exp()
    }

    pub fn raise_popularity(&mut self, to: f64, now: Instant) {
        (self.popularity, self.last_asked) = (self.popularity(now).max(to), now);
    }

    /// `client` is a hash.
    pub fn count_request(&mut self, client: u32, variant: Variant, now: Instant) {
        let is_other_client = std::mem::replace(&mut self.last_client, client) != client;
        (self.popularity, self.last_asked) = (self.popularity(now) + f64::from(is_other_client), now);
        self.askers.add(client);
        self.last_variant = variant;
        if let Some(kept) = self.variants.get_mut(&self.own(variant)) {
            kept.asked += 1;
        }
    }

    /// As much of `variant` as this page depends on.
    pub fn own(&self, variant: Variant) -> Variant {
        variant.as_far_as(self.sighting.map(|sighting| sighting.vary).unwrap_or_default())
    }

    /// Any client can read one that is not compressed.
    pub fn copy(&self, variant: Variant) -> Option<&Arc<Copy>> {
        let copy = |variant| self.variants.get(&variant)?.copy.as_ref();
        let variant = self.own(variant);
        [copy(variant.uncompressed()), copy(variant)].into_iter().flatten().max_by_key(|copy| copy.fetched)
    }

    pub fn copies(&self) -> impl Iterator<Item = &Arc<Copy>> {
        self.variants.values().filter_map(|kept| kept.copy.as_ref())
    }

    pub fn bytes(&self) -> usize {
        self.own_bytes + self.copies().map(|copy| copy.body.len()).sum::<usize>()
    }

    /// Whether a fetch of `variant` has brought no copy within `time`.
    pub fn has_refused(&self, variant: Variant, time: Duration) -> bool {
        self.variants.get(&self.own(variant)).is_some_and(|kept| kept.copy.is_none() && kept.since.elapsed() < time)
    }

    /// Takes the result of a fetch that began at `since`.
    pub fn keep(&mut self, variant: Variant, copy: Option<Arc<Copy>>, since: Instant) {
        if self.dropped.is_some_and(|dropped| dropped > since) {
            return;
        }
        let asked = self.variants.remove(&self.own(variant)).map_or(0, |before| before.asked);
        if self.variants.len() >= MAX_VARIANTS {
            let least_wanted = self.variants.iter().min_by_key(|(_, kept)| kept.asked).map(|(&variant, _)| variant);
            self.variants.retain(|variant, _| Some(*variant) != least_wanted);
        }
        self.variants.insert(self.own(variant), Kept { copy, since, asked });
    }

    pub fn forget_copies(&mut self) {
        self.variants.clear();
    }

    /// Also drops what a fetch that is under way will bring. Returns how many it had.
    pub fn drop_copies(&mut self) -> usize {
        let count = self.copies().count();
        (self.dropped, self.variants) = (Some(Instant::now()), BTreeMap::new());
        self.fetches.clear();
        count
    }

    /// A request has changed it, or found it withdrawn.
    pub fn note_change(&mut self) {
        self.changed = Some(Instant::now());
        if self.drops.try_take(1.0, DROPS, self.created.elapsed().as_secs_f64()) {
            self.drop_copies();
        }
    }

    pub fn has_changed_since(&self, copy: &Copy) -> bool {
        self.changed.is_some_and(|changed| changed > copy.fetched)
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        self.total.fetch_sub(self.own_bytes, Relaxed);
    }
}
