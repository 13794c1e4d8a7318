//! Carries out the operator's orders to the cache, and tells how it is doing and what would let it do more.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use botbuster_edge::cache::{Cache, Forbidden, Settings};
use parking_lot::Mutex;
use tracing::{info, warn};

use crate::state::{CacheAction, CacheAdvice, CacheOrder, CacheStatus, CacheView, Service, Store};
use crate::text::{counted, grouped, now, percent, shell_word, shortened};

const POLL: Duration = Duration::from_millis(100);
const PUBLISH_EVERY: Duration = Duration::from_secs(1);
/// So many pages are listed, each with so many characters of its target.
const LISTED: usize = 500;
const TARGET_CHARACTERS: usize = 200;
/// A load is over when no request has lacked room for this long.
const LOAD_GAP: Duration = Duration::from_secs(60);
/// Its advice is shown for this long. After that, the log and the notes have it.
const ADVICE_TIME: Duration = Duration::from_secs(3600);
/// Advice is given for a prefix that had this many of a load's requests, and this share of them.
const ADVICE_REQUESTS: u64 = 30;
const ADVICE_SHARE: f64 = 0.1;
const MAX_PREFIXES: usize = 1000;

/// The proxy's cache, and what must outlast a reload with it.
#[derive(Default)]
pub struct KeptCache {
    pub cache: Arc<Cache>,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    configured: Settings,
    done: Vec<CacheOrder>,
    load: Load,
}

/// The latest time in which the application lacked room.
#[derive(Default)]
struct Load {
    /// The cache's count of requests under load: when this one began, and at the last look.
    first_count: u64,
    last_count: u64,
    last_seen: Option<Instant>,
    forbidden: BTreeMap<String, Forbidden>,
    told: Vec<String>,
}

impl KeptCache {
    /// With `None` the cache is off.
    pub fn configure(&self, settings: Option<Settings>) {
        let mut memory = self.memory.lock();
        memory.configured = settings.unwrap_or(Settings { is_enabled: false, ..Settings::default() });
        self.cache.configure(memory.settings());
    }

    /// Goes on until `service` stops.
    pub fn follow(self: Arc<Self>, store: Store, service: Arc<Service>) -> JoinHandle<()> {
        std::thread::spawn(move || {
            let (mut written, mut next_publish) = (CacheView::default(), Instant::now());
            while !service.is_stopping() {
                let mut step = || -> Result<()> {
                    if self.carry_out(store.cache_orders()?) || Instant::now() >= next_publish {
                        next_publish = Instant::now() + PUBLISH_EVERY;
                        let status = Arc::new(self.status(&store, written.at));
                        service.status().cache = Some(status.clone());
                        if status.view != written || now().abs_diff(written.at) >= CacheView::HEARTBEAT_S.unsigned_abs()
                        {
                            let view = CacheView { at: now(), ..status.view.clone() };
                            written = store.set_cache_view(&view).map(|()| view)?;
                        }
                    }
                    Ok(())
                };
                let problem = step().err().map(|error| format!("the cache cannot be listed or purged: {error:#}"));
                service.set_problem("purging the cache", problem);
                std::thread::sleep(POLL);
            }
            _ = store.set_cache_view(&CacheView::default());
        })
    }

    /// Returns whether any was new.
    fn carry_out(&self, orders: Vec<CacheOrder>) -> bool {
        let mut memory = self.memory.lock();
        if memory.done == orders {
            return false;
        }
        for order in orders.iter().filter(|order| order.action == CacheAction::Purge && !memory.done.contains(order)) {
            self.cache.purge(&order.prefix);
        }
        memory.done = orders;
        self.cache.configure(memory.settings());
        true
    }

    fn status(&self, store: &Store, written_at: i64) -> CacheStatus {
        let (memory, counts) = (&mut *self.memory.lock(), self.cache.counts());
        let public = memory.settings().public;
        memory.load.update(counts.under_load(), self.cache.take_forbidden());
        let advice = memory.load.advice(&public);
        let state = shell_word(std::path::absolute(store.folder()).unwrap_or_default().as_os_str());
        let with_command = |CacheAdvice { prefix, sentence }: &CacheAdvice| {
            format!("{sentence} If so, run: botbuster cache --state {state} public {}", shell_word(prefix.as_ref()))
        };
        for one in &advice {
            if !memory.load.told.contains(&one.prefix) {
                memory.load.told.push(one.prefix.clone());
                info!(label = "cache", "{}", with_command(one));
                _ = store.note(None, &one.sentence).inspect_err(|error| warn!("that cannot be noted: {error:#}"));
            }
        }
        let (mut listed, pages) = self.cache.list(LISTED);
        listed.iter_mut().for_each(|page| page.target = shortened(&page.target, TARGET_CHARACTERS));
        let (done, bytes) = (memory.done.iter().map(|order| order.at).collect(), self.cache.bytes());
        let view = CacheView {
            at: written_at,
            done,
            pages,
            bytes,
            public,
            advice: advice.iter().map(with_command).collect(),
            listed,
        };
        CacheStatus { view, counts, advice, made_public: memory.made_public().collect() }
    }
}

impl Memory {
    fn made_public(&self) -> impl Iterator<Item = String> {
        self.done.iter().filter(|order| order.action == CacheAction::Public).map(|order| order.prefix.clone())
    }

    fn settings(&self) -> Settings {
        let mut settings = self.configured.clone();
        settings.public.extend(self.made_public().filter(|prefix| !self.configured.public.contains(prefix)));
        settings
    }
}

impl Load {
    fn update(&mut self, count: u64, forbidden: Vec<Forbidden>) {
        if count > self.last_count {
            if self.last_seen.is_none_or(|seen| seen.elapsed() >= LOAD_GAP) {
                *self = Self { first_count: self.last_count, ..Self::default() };
            }
            (self.last_count, self.last_seen) = (count, Some(Instant::now()));
        }
        for new in forbidden {
            if let Some(known) = self.forbidden.get_mut(&new.prefix) {
                (known.pages, known.requests) = (known.pages.max(new.pages), known.requests + new.requests);
            } else if self.forbidden.len() < MAX_PREFIXES {
                self.forbidden.insert(new.prefix.clone(), new);
            }
        }
    }

    fn advice(&self, public: &[String]) -> Vec<CacheAdvice> {
        let all = self.last_count - self.first_count;
        let advise = |Forbidden { prefix, pages, requests }: &Forbidden| {
            let share = (*requests as f64 / all as f64).min(1.0);
            let is_public = public.iter().any(|known| prefix.starts_with(known));
            let pages = prefix
                .strip_suffix('$')
                .map_or(format!("{} or more under {prefix}", counted(*pages, "page")), String::from);
            let sentence = format!(
                "Under load, {} of {} GET requests were for {pages}, whose headers forbid a copy. \
                 The cache can serve them if they are the same for every anonymous visitor.",
                percent(share),
                grouped(all),
            );
            let is_worth_it = *requests >= ADVICE_REQUESTS && share >= ADVICE_SHARE && !is_public;
            is_worth_it.then(|| CacheAdvice { prefix: prefix.clone(), sentence })
        };
        let is_recent = self.last_seen.is_some_and(|seen| seen.elapsed() < ADVICE_TIME);
        self.forbidden.values().filter(|_| is_recent).filter_map(advise).collect()
    }
}
