//! Keeps the gate in step with the store, and writes back what it has learned.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use botbuster_core::detector::{Conduct, Verdict};
use tracing::info;

use super::lists::{Ban, Cause, Lists, Settled, Situation};
use super::pass::Signer;
use super::rules::{Rules, Sources};
use super::{Gate, seconds};
use crate::incident::{Caller, Incident, IncidentExt};
use crate::policy::rules::{Origin, SiteRule};
use crate::shards::locked;
use crate::state::{BOTNET_REASON, Entry, GATE_KEY, SEARCH_ENGINE_REASON, Service, State, Store, SuspectsVersion};
use crate::text::now;

const POLL: Duration = Duration::from_millis(200);
/// Changes that are copied while requests wait.
const BATCH: i64 = 2000;
/// A challenge counts as ignored if it has not been passed after this long.
const ANSWER_TIME: Duration = Duration::from_secs(30);
/// The passes are looked through for a crowd this often.
const CROWD_EVERY: Duration = Duration::from_secs(5);

struct Sync {
    gate: Arc<Gate>,
    store: Store,
    service: Arc<Service>,
    key: Option<[u8; 64]>,
    /// `None` until the bans have been copied once.
    bans_serial: Option<i64>,
    suspects_copied: Option<SuspectsVersion>,
    allowlist: Option<Vec<String>>,
    /// The challenges that had been given at each recent time.
    given: VecDeque<(Instant, u64)>,
    ignored: u64,
    sought_crowd: Instant,
}

pub fn start(gate: Arc<Gate>, store: Store, service: Arc<Service>) -> Result<JoinHandle<()>> {
    let (key, bans_serial, suspects_copied, allowlist, given, ignored) = Default::default();
    let mut sync = Sync {
        gate,
        store,
        service,
        key,
        bans_serial,
        suspects_copied,
        allowlist,
        given,
        ignored,
        sought_crowd: Instant::now(),
    };
    sync.step()?;
    Ok(std::thread::spawn(move || {
        while !sync.service.is_stopping() {
            let began = Instant::now();
            let failure = sync.step().err().map(|error| format!("{error:#}"));
            sync.gate.lists_mut().is_followed = failure.is_none();
            sync.service.report("the gate", failure);
            // Copying a million suspects must leave the processor to the requests.
            let rested = Instant::now() + POLL.max(4 * began.elapsed());
            while Instant::now() < rested && !sync.service.is_stopping() {
                std::thread::sleep(POLL / 4);
            }
        }
        sync.gate.lists_mut().is_followed = false;
    }))
}

impl Gate {
    /// These hold at once, and also while the store cannot be read.
    pub fn take_config_rules(&self, rules: Vec<SiteRule>) -> Result<()> {
        let mut sources = self.lists().rules.sources.clone();
        sources.own.retain(|rule| rule.origin != Origin::Config);
        sources.own.splice(..0, rules);
        self.set_rules(sources)
    }

    fn set_rules(&self, sources: Sources) -> Result<()> {
        let rules = Rules::new(sources)?;
        self.memory.keep_budgets(|id| rules.has(id));
        self.lists_mut().rules = rules;
        Ok(())
    }
}

/// What the gate must know of an entry that is in force.
fn settled(Entry { state, until, reason, evidence, .. }: &Entry) -> Option<Settled> {
    let cause = match evidence {
        _ if *reason == ignoring_reason() => Cause::IgnoredChallenges,
        Some(_) if reason.starts_with(BOTNET_REASON) => Cause::Flood,
        _ => Cause::Operator,
    };
    match state {
        _ if *until <= now() => None,
        State::Banned => Some(Settled::Banned(Ban { until: *until, cause })),
        State::Pardoned if reason.starts_with(SEARCH_ENGINE_REASON) => Some(Settled::SearchEngine),
        State::Pardoned => Some(Settled::Pardoned),
        State::Pending | State::Over => None,
    }
}

fn ignoring_reason() -> &'static str {
    static REASON: LazyLock<String> = LazyLock::new(|| format!("ignored {} challenges", Conduct::IGNORED_CHALLENGES));
    &REASON
}

fn apply(changes: &[Entry], lists: &mut Lists) {
    for entry @ Entry { client, .. } in changes {
        lists.widths.extend(client.network().map(|(address, prefix)| (address.is_ipv6(), prefix)));
        match settled(entry) {
            Some(settled) => lists.settled.insert(client.clone(), settled),
            None => lists.settled.remove(client),
        };
    }
}

impl Sync {
    fn step(&mut self) -> Result<()> {
        self.copy_key()?;
        self.copy_bans()?;
        self.copy_suspects()?;
        self.copy_rules()?;
        self.publish();
        self.ban_ignorers()?;
        self.let_crowd_go()
    }

    /// The key that signs challenges is made once and kept in the state. A fleet's gates come to share one.
    fn copy_key(&mut self) -> Result<()> {
        let key = match self.store.bytes(GATE_KEY)? {
            Some(stored) => stored.try_into().ok().context("the state's key for the gate is damaged")?,
            None => super::random_key().and_then(|key| self.store.set_bytes(GATE_KEY, &key).map(|()| key))?,
        };
        if self.key.replace(key) != Some(key) {
            *self.gate.signer.write().unwrap_or_else(PoisonError::into_inner) = Signer::new(&key);
        }
        Ok(())
    }

    fn copy_bans(&mut self) -> Result<()> {
        let allowlist = Some(self.store.allowlist()?);
        if allowlist != self.allowlist {
            let exemptions = self.store.exemptions()?;
            (self.gate.lists_mut().exemptions, self.allowlist) = (exemptions, allowlist);
        }
        // The first copy is made aside: until it is whole, the gate keeps the bans that it had.
        let mut first_copy = self.bans_serial.is_none().then(|| self.store.exemptions().map(Lists::new)).transpose()?;
        let (mut serial, last) = (self.bans_serial.unwrap_or(0), self.store.last_serial()?);
        while serial < last
            && let changes @ [_, ..] = &self.store.changes(&mut serial, BATCH)?[..]
        {
            match &mut first_copy {
                Some(lists) => apply(changes, lists),
                None => apply(changes, &mut self.gate.lists_mut()),
            }
        }
        if let Some(copy) = &mut first_copy {
            let lists = &mut self.gate.lists_mut();
            std::mem::swap(&mut lists.settled, &mut copy.settled);
            std::mem::swap(&mut lists.widths, &mut copy.widths);
        }
        self.bans_serial = Some(serial);
        Ok(())
    }

    fn copy_suspects(&mut self) -> Result<()> {
        let version = Some(self.store.suspects_version()?);
        if version != self.suspects_copied {
            let suspects = self.store.suspects(0, u32::MAX)?.into_iter().map(|one| (one.client, one.until)).collect();
            // The old table is freed after the lock is.
            let _old = std::mem::replace(&mut self.gate.lists_mut().suspects, suspects);
            self.suspects_copied = version;
        }
        Ok(())
    }

    fn copy_rules(&self) -> Result<()> {
        let store = &self.store;
        let sources =
            Sources { own: store.own_rules()?, holds: store.rules_as_given()?, adopted: store.adopted_rules()? };
        let is_copied = self.gate.lists().rules.sources == sources;
        if is_copied { Ok(()) } else { self.gate.set_rules(sources) }
    }

    /// Trades news with the rest of `watch`.
    fn publish(&mut self) {
        // A lasting scraper may have begun weeks ago, and its onset would make newcomers of all visitors.
        let incident = self.service.status().incident.clone().filter(|incident| !incident.is_no_emergency());
        let situation = incident.as_deref().map(situation).unwrap_or_default();
        let before = std::mem::replace(&mut self.gate.lists_mut().situation, situation);
        let memory = &self.gate.memory;
        if before.in_doubt != situation.in_doubt {
            memory.clients.each().for_each(|mut clients| clients.challenged.clients = 0);
        }
        let mut counts = memory.counts();
        self.given.push_back((Instant::now(), counts.given));
        while let Some((_, given)) = self.given.pop_front_if(|(when, _)| when.elapsed() >= ANSWER_TIME) {
            self.ignored = self.ignored.max(given.saturating_sub(counts.passed));
        }
        counts.ignored = self.ignored;
        self.service.status().gate = Some(counts);
        self.service.ask_about(memory.take_each(|clients| &mut clients.claimants).concat());
    }

    fn ban_ignorers(&self) -> Result<()> {
        let clients = self.gate.memory.take_each(|clients| &mut clients.to_ban).concat();
        if clients.is_empty() {
            return Ok(());
        }
        let (exemptions, reason) = (self.store.exemptions()?, ignoring_reason());
        self.store.change(|| {
            for client in clients.iter().filter(|client| exemptions.exemption(client).is_none()) {
                if self.store.entry(client)?.is_none_or(|entry| entry.until <= now()) {
                    self.store.ban(client, self.gate.settings().ban_seconds, reason)?;
                }
            }
            Ok(())
        })
    }

    fn let_crowd_go(&mut self) -> Result<()> {
        if self.sought_crowd.elapsed() < CROWD_EVERY {
            return Ok(());
        }
        self.sought_crowd = Instant::now();
        let in_doubt = self.gate.lists().situation.in_doubt;
        let is_crowd = |&incident: &u32| {
            let challenged = self.gate.memory.clients.each().map(|clients| clients.challenged.clients).sum();
            locked(&self.gate.memory.passes).show_a_crowd(incident, challenged, seconds())
        };
        let Some(incident) = in_doubt.filter(is_crowd) else { return Ok(()) };
        info!(label = "incident", "Incident {incident} is a crowd: most passed the challenge, then browsed and left.");
        self.store.change(|| self.store.call_crowd(incident, Caller::Gate))
    }
}

fn situation(incident: &Incident) -> Situation {
    let (usual_rate, tried) = (incident.usual_rate.unwrap_or(0.0), incident.calm_suspected);
    Situation {
        in_doubt: (incident.verdict == Verdict::Doubt).then_some(incident.id),
        is_attack: incident.verdict == Verdict::Attack,
        onset: Some(incident.onset),
        usual_rate,
        suspects_calm_rate: usual_rate * f64::from(tried.banned) / f64::from(tried.clients.max(1)),
        has_carriers: !incident.carriers.is_empty(),
    }
}
