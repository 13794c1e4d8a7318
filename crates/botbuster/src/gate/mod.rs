//! The gate: says whether to let a request by, challenges the suspects, and asks the governor for a place.
//!
//! It decides from memory alone, and outlasts a reload. A thread keeps that memory in step with the store,
//! and writes back what the gate has learned: who ignores challenges, and whether those who pass are a crowd.
//! The proxy calls it directly. For a web server that asks it, the ledger finds each request's end in the log.

mod answer;
mod challenged;
mod decide;
mod health_checks;
mod ledger;
mod lists;
mod memory;
mod outcomes;
mod page;
mod pass;
mod passes;
mod readers;
mod rules;
mod sync;
mod visit;
mod words;

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use anyhow::{Context, Result};
use botbuster_core::governor::{self, Decision, Standing};
use botbuster_logs::Networks;

use crate::admission::{Application, Place};
use crate::policy::rules::Action;
use crate::policy::{ExemptRanges, Exemptions};
use crate::state::{Regulars, Service, Store};
pub use answer::Answer;
use decide::{Clearance, Governing, Known};
pub use ledger::{Ledger, tap};
use lists::{Hold, Lists};
use memory::Memory;
pub use outcomes::{Ground, Outcomes};
pub use page::ANSWER_HEADER;
use pass::Signer;
pub use pass::{DEFAULT_DIFFICULTY, DIFFICULTIES};
pub use visit::{CONTINUE_PARAMETER, Visit, forwarded_client};
pub use words::Words;

pub struct Settings {
    /// Web servers, besides those on loopback, whose word is taken for a request.
    pub servers: Networks,
    /// Proxies before the web server, which are passed over in X-Forwarded-For.
    pub trusted_proxies: Networks,
    pub open_paths: Vec<String>,
    pub words: Words,
    pub contact: Option<String>,
    /// The zero bits of each puzzle.
    pub difficulty: u32,
    /// A pass holds for this domain and all hosts below it.
    pub cookie_domain: Option<String>,
    pub has_governor: bool,
    pub ipv6_prefix: u8,
    /// How long a client that ignores challenges is banned.
    pub ban_seconds: i64,
    /// Those of the config, which hold until the store has been read.
    pub exempt: ExemptRanges,
}

pub struct Gate {
    settings: RwLock<Arc<Settings>>,
    /// Requests only read these, and so look them up side by side.
    lists: RwLock<Lists>,
    signer: RwLock<Signer>,
    regulars: Arc<Regulars>,
    /// Whoever needs both takes `lists` first.
    memory: Memory,
}

impl Gate {
    /// It knows no bans until it [follows](Self::follow) a store.
    pub fn new(settings: Settings) -> Result<Self> {
        Ok(Self {
            lists: RwLock::new(Lists::new(Exemptions::new(&settings.exempt))),
            settings: RwLock::new(Arc::new(settings)),
            signer: RwLock::new(Signer::new(&random_key()?)),
            regulars: Arc::default(),
            memory: Memory::default(),
        })
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn configure(&self, settings: Settings) {
        *self.settings.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(settings);
    }

    /// When each client was first seen in the log, for whoever reads that to fill in.
    pub fn regulars(&self) -> Arc<Regulars> {
        self.regulars.clone()
    }

    /// Keeps in step with `store` until `service` stops. It returns once it knows the bans.
    pub fn follow(self: &Arc<Self>, store: Store, service: Arc<Service>) -> Result<std::thread::JoinHandle<()>> {
        sync::start(self.clone(), store, service)
    }

    /// What has become of whom since the last call.
    pub fn take_outcomes(&self) -> Vec<Outcomes> {
        self.memory.take_each(|clients| &mut clients.outcomes)
    }

    fn lists(&self) -> RwLockReadGuard<'_, Lists> {
        self.lists.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn lists_mut(&self) -> RwLockWriteGuard<'_, Lists> {
        self.lists.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn signer(&self) -> RwLockReadGuard<'_, Signer> {
        self.signer.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Decides on one request, and counts it. With an `application`, the request waits up to
    /// `longest_wait` seconds for a place in it.
    pub async fn judge(
        &self,
        visit: &Visit<'_>,
        application: Option<&Arc<Application>>,
        longest_wait: f64,
    ) -> Result<Option<Place>, Answer> {
        let clearance = self.clear(visit, application).inspect_err(|&answer| self.note(visit, answer, true))?;
        let Some(application) = application else { return Ok(None) };
        let mut request = for_governor(visit, clearance);
        request.longest_wait = longest_wait;
        application.admit(&request).await.map(Some).map_err(|decision| {
            let answer = if decision == Decision::Challenge { Answer::Challenge } else { Answer::Shed };
            self.note(visit, answer, matches!(clearance.standing, Standing::Matched | Standing::Suspect));
            answer
        })
    }

    /// Counts what would become of a request that is let by whatever happens.
    pub fn observe(&self, visit: &Visit<'_>, application: Option<&Arc<Application>>) -> Option<Place> {
        // Nobody sees these challenges, so none counts towards a ban.
        let clearance = self.clear(visit, application).inspect_err(|&answer| self.note(visit, answer, false)).ok()?;
        application?.observe(&for_governor(visit, clearance))
    }

    fn clear(&self, visit: &Visit<'_>, application: Option<&Arc<Application>>) -> Result<Clearance, Answer> {
        let governing = match application {
            None => Governing::No,
            Some(application) if application.is_strained() => Governing::Strained,
            Some(_) => Governing::Calm,
        };
        let (settings, lists, signer) = (&self.settings(), &*self.lists(), &*self.signer());
        let (memory, regulars) = (&self.memory, &*self.regulars);
        let known = Known { lists, memory, signer, regulars, settings, governing, now: seconds() };
        let listed = known.look_up(visit);
        memory.clients.of(&visit.client).decide(visit, listed, &known)
    }

    fn note(&self, visit: &Visit<'_>, answer: Answer, is_held: bool) {
        let (lists, now) = (&*self.lists(), seconds() as i64);
        let action = match answer {
            Answer::Denied => Action::Deny,
            Answer::Busy => Action::Limit,
            _ => Action::Challenge,
        };
        let is_banned = answer == Answer::Banned || lists.ban(&visit.client, now).is_some();
        let ground = match (is_held && !is_banned).then(|| lists.cause(visit, action, now)).flatten() {
            _ if is_banned => Ground::Ban,
            Some(Hold::Rule(id)) => Ground::Rule(id),
            Some(Hold::Suspects) => Ground::Suspicion,
            None => Ground::Strain,
        };
        let mut clients = self.memory.clients.of(&visit.client);
        clients.note(visit, answer, is_held, lists, now);
        clients.outcomes.turn_away(&visit.client, answer, ground);
    }
}

fn for_governor<'a>(visit: &'a Visit<'_>, Clearance { standing, has_pass }: Clearance) -> governor::Request<'a> {
    let mut request = governor::Request::new(visit.client.clone(), visit.method, &visit.routed);
    let may_be_challenged = !matches!(standing, Standing::OpenPath | Standing::SearchEngine);
    (request.is_page, request.has_pass, request.standing) =
        (may_be_challenged && visit.can_be_challenged(), has_pass, standing);
    request
}

/// Seconds since 1970 by this machine's clock, with their fraction.
fn seconds() -> f64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64()
}

fn random_key() -> Result<[u8; 64]> {
    let mut key = [0; 64];
    getrandom::fill(&mut key).context("cannot get a random key")?;
    Ok(key)
}
