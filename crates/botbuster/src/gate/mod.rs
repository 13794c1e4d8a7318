//! The gate: tells a web server whether to let a request by, and challenges the suspects.
//!
//! It decides from memory alone. A thread keeps that in step with the store, and writes back what
//! the gate has learned: who ignores challenges, and whether those who pass are a crowd.

mod budget;
mod challenged;
mod decide;
mod lists;
mod page;
mod pass;
mod passes;
mod recent;
mod sync;
mod visit;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use askama::Template;
use botbuster_logs::Networks;

use crate::state::{GATE_KEY, Service, Store};
use crate::text::now;
pub use decide::Answer;
use decide::{Known, Memory};
use lists::Lists;
use page::{Challenge, Page};
pub use page::{POLICY, Words};
pub use pass::COOKIE;
use pass::Signer;
pub use visit::Visit;

pub struct Settings {
    /// Web servers, besides those on loopback, whose word is taken for a request.
    pub servers: Networks,
    /// Proxies before the web server, which are passed over in X-Forwarded-For.
    pub trusted_proxies: Networks,
    pub open_paths: Vec<String>,
    pub words: Words,
    pub ipv6_prefix: u8,
    /// How long a client that ignores challenges is banned.
    pub ban_seconds: i64,
}

pub struct Gate {
    pub settings: Settings,
    service: Arc<Service>,
    shared: Mutex<Shared>,
}

struct Shared {
    signer: Signer,
    lists: Lists,
    memory: Memory,
}

impl Gate {
    /// Returns once it knows the store's bans, so that no banned client slips by at a restart.
    pub fn start(settings: Settings, store: Store, service: Arc<Service>) -> Result<Arc<Self>> {
        let shared = Mutex::new(Shared {
            signer: Signer::new(&key(&store)?),
            lists: Lists::new(store.exemptions()?),
            memory: Memory::new(),
        });
        service.regulars.enable();
        let gate = Arc::new(Self { settings, service, shared });
        sync::start(gate.clone(), store)?;
        Ok(gate)
    }

    fn shared(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Decides on one request, and counts it.
    pub fn decide(&self, visit: &Visit<'_>) -> Answer {
        let Shared { signer, lists, memory } = &mut *self.shared();
        let (regulars, open_paths) = (&self.service.regulars, &self.settings.open_paths[..]);
        memory.decide(visit, &Known { lists, signer, regulars, open_paths, now: seconds() })
    }

    /// The page that goes with `answer`. It counts nothing.
    pub fn page(&self, visit: &Visit<'_>, answer: Answer) -> askama::Result<String> {
        let words = &self.settings.words;
        let (title, message) = match answer {
            Answer::Banned => {
                ("This address is blocked", "It took part in a flood of this site. The block ends by itself.")
            }
            Answer::Busy => ("This site is very busy", "Please wait a few seconds, and then reload the page."),
            _ => (&words.title[..], &words.message[..]),
        };
        let challenge = (answer == Answer::Challenge).then(|| Challenge {
            text: self.shared().signer.challenge(&visit.client, visit.agent, now()),
            back: visit::on_this_site(str::from_utf8(visit.target).unwrap_or_default()),
        });
        let has_form = !matches!(visit.method, b"GET" | b"HEAD");
        Page { title, message, contact: words.contact.as_deref(), challenge, has_form }.render()
    }

    /// Where a browser goes when it has been [`Answer::Waived`].
    pub fn way_back(visit: &Visit<'_>) -> String {
        visit::on_this_site(&visit.parameter("back").unwrap_or_default()).into()
    }
}

/// Seconds since 1970 by this machine's clock, with their fraction.
fn seconds() -> f64 {
    jiff::Timestamp::now().as_millisecond() as f64 / 1000.0
}

/// The key that signs challenges, which is made once and kept in the state.
fn key(store: &Store) -> Result<[u8; 64]> {
    if let Some(stored) = store.bytes(GATE_KEY)? {
        return stored.try_into().ok().context("the state's key for the gate is damaged");
    }
    let mut key = [0; 64];
    getrandom::fill(&mut key).context("cannot get a random key")?;
    store.set_bytes(GATE_KEY, &key)?;
    Ok(key)
}
