//! The gate: gathers the facts of a request, has it decided, and asks the governor for room.
//!
//! It works from memory alone. Whoever owns it keeps its [`Lists`] up to date, and acts on its [`Referrals`].

mod judge;
mod lists;
mod rules;
mod shown_pass;
mod tallies;

use std::sync::Arc;

use ahash::AHashMap;
use arc_swap::{ArcSwap, Guard};
use botbuster_access::{Budget, ExemptRanges, Exemptions, Rule, TokenBucket};
use botbuster_core::PatternError;
use botbuster_logs::Networks;
use hyper::header::HeaderName;
use parking_lot::{Mutex, RwLock};

use crate::crawlers::Crawlers;
use crate::logins::Logins;
use crate::look::Look;
use crate::shards::Shards;
use crate::visitors::{Browsers, DEFAULT_DIFFICULTY, FirstSeen, Passes, Signer, Visitors};
use crate::words::Translations;
pub(crate) use judge::{Decided, note_refusal};
pub use lists::{BanList, Lists, Settled};
use rules::Rules;
pub use tallies::{Counts, Referrals, Refusals};

pub struct Settings {
    /// Web servers, besides those on loopback, that may ask the gate about a request.
    pub servers: Networks,
    /// Proxies that are passed over in X-Forwarded-For.
    pub trusted_proxies: Networks,
    pub open_paths: Vec<String>,
    pub words: Translations,
    pub look: Look,
    pub contact: Option<String>,
    /// The zero bits of each puzzle.
    pub difficulty: u32,
    /// A pass holds for this domain and all hosts below it.
    pub cookie_domain: Option<String>,
    /// The cookies that the application gives only to those who have logged in.
    pub login_cookies: Vec<String>,
    /// In this a trusted proxy gives the fingerprint of its client's handshake.
    pub ja4_header: Option<HeaderName>,
    pub has_governor: bool,
    pub ipv6_prefix: u8,
    /// These hold until the lists are first filled.
    pub exempt: ExemptRanges,
}

impl Default for Settings {
    fn default() -> Self {
        let (servers, trusted_proxies, words, look, contact, cookie_domain, exempt) = Default::default();
        Self {
            servers,
            trusted_proxies,
            open_paths: vec!["/robots.txt".into(), "/.well-known/".into()],
            words,
            look,
            contact,
            difficulty: DEFAULT_DIFFICULTY,
            cookie_domain,
            login_cookies: Vec::new(),
            ja4_header: None,
            has_governor: true,
            ipv6_prefix: botbuster_access::IPV6_PREFIX,
            exempt,
        }
    }
}

/// Whoever needs several of its locks takes them in the order of these fields.
pub struct Gate {
    /// Requests only read these, and so look them up side by side.
    pub lists: RwLock<Lists>,
    shards: Shards<Shard>,
    passes: Mutex<Passes>,
    /// The budgets that clients share.
    budgets: Mutex<AHashMap<Budget, TokenBucket>>,
    browsers: Browsers,
    settings: ArcSwap<Settings>,
    pub(crate) signer: ArcSwap<Signer>,
    pub logins: Logins,
    crawlers: ArcSwap<Crawlers>,
    /// Whoever reads the log fills this in.
    pub first_seen: Arc<FirstSeen>,
}

/// Of the clients of one shard. Most requests need no other lock, and so wait for no other request.
#[derive(Default)]
struct Shard {
    visitors: Visitors,
    counts: Counts,
    refusals: Refusals,
    referrals: Referrals,
}

impl Gate {
    /// It knows no bans yet, and signs challenges with a key of its own.
    pub fn new(settings: Settings) -> Result<Self, getrandom::Error> {
        let (shards, passes, budgets, browsers, crawlers, first_seen) = Default::default();
        let logins = Logins::default();
        logins.cookie_names.store(settings.login_cookies.clone().into());
        let (lists, signer) = (Lists::new(Exemptions::new(&settings.exempt)), Signer::new(&Signer::random_key()?));
        let (settings, signer) = (ArcSwap::from_pointee(settings), ArcSwap::from_pointee(signer));
        Ok(Self {
            lists: RwLock::new(lists),
            shards,
            passes,
            budgets,
            browsers,
            settings,
            signer,
            logins,
            crawlers,
            first_seen,
        })
    }

    pub fn settings(&self) -> Guard<Arc<Settings>> {
        self.settings.load()
    }

    pub fn configure(&self, settings: Settings) {
        self.logins.cookie_names.store(settings.login_cookies.clone().into());
        self.settings.store(Arc::new(settings));
    }

    pub fn set_crawlers(&self, crawlers: Crawlers) {
        self.crawlers.store(Arc::new(crawlers));
    }

    pub fn set_key(&self, key: &[u8; 64]) {
        self.signer.store(Arc::new(Signer::new(key)));
    }

    pub fn rules(&self) -> Vec<Rule> {
        self.lists.read().rules.all.clone()
    }

    pub fn set_rules(&self, rules: Vec<Rule>) -> Result<(), PatternError> {
        if self.lists.read().rules.all != rules {
            let rules = Rules::new(rules)?;
            let is_in_force = |id| rules.all.iter().any(|rule| rule.id == id);
            self.budgets.lock().retain(|budget, _| budget.rule().is_none_or(is_in_force));
            self.lists.write().rules = rules;
        }
        Ok(())
    }

    pub fn counts(&self) -> Counts {
        let mut all = Counts::default();
        for shard in self.shards.each() {
            all.passed += shard.counts.passed;
            shard.counts.rulings.iter().for_each(|&(ruling, requests)| all.add(ruling, requests));
        }
        all
    }

    pub fn take_refusals(&self) -> Vec<Refusals> {
        self.shards.each().map(|mut shard| std::mem::take(&mut shard.refusals)).collect()
    }

    pub fn take_referrals(&self) -> Referrals {
        let mut all = Referrals::default();
        for mut shard in self.shards.each() {
            all.ignorers.append(&mut shard.referrals.ignorers);
            all.claimants.append(&mut shard.referrals.claimants);
        }
        all
    }

    pub fn set_incident(&self, incident: botbuster_access::Incident) {
        self.lists.write().incident = incident;
    }
}
