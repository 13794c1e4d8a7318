//! Keeps the gate in step with the store, and writes back what it has learned.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use botbuster_access::{Ban, Decision, Origin, Rule};
use botbuster_core::Client;
use botbuster_core::detector::Verdict;
use botbuster_edge::gate::{BanList, Counts, Gate, Settled};
use botbuster_edge::visitors::Signer;

use crate::incident::{Incident, IncidentExt};
use crate::state::site_status::SiteStatus;
use crate::state::{
    Entry, GATE_KEY, GateCounts, SEARCH_ENGINE_REASON, Service, State, Store, SuspectsVersion, ignoring_reason,
};
use crate::text::now;

const POLL: Duration = Duration::from_millis(200);
/// Changes that are copied while requests wait.
const BATCH: i64 = 2000;
/// A challenge counts as ignored if it has not been passed after this long.
const ANSWER_TIME: Duration = Duration::from_secs(30);

struct Sync {
    gate: Arc<Gate>,
    store: Store,
    service: Arc<Service>,
    /// How long a client that ignores challenges is banned.
    ban_seconds: i64,
    copied: Copied,
    /// The challenges that had been given at each recent time.
    given: VecDeque<(Instant, u64)>,
    ignored: u64,
}

/// What the gate has of the store. Each is `None` until it has been copied once.
#[derive(Default)]
struct Copied {
    key: Option<[u8; 64]>,
    bans_serial: Option<i64>,
    suspects: Option<SuspectsVersion>,
    allowlist: Option<Vec<String>>,
}

/// Keeps `gate` in step with `store` until `service` stops. It returns once the gate knows the bans.
pub fn follow(gate: Arc<Gate>, store: Store, service: Arc<Service>, ban_seconds: i64) -> Result<JoinHandle<()>> {
    let (copied, given, ignored) = Default::default();
    let mut sync = Sync { gate, store, service, ban_seconds, copied, given, ignored };
    sync.step()?;
    Ok(std::thread::spawn(move || {
        while !sync.service.is_stopping() {
            let began = Instant::now();
            let failure = sync.step().err().map(|error| format!("{error:#}"));
            sync.gate.lists.write().is_followed = failure.is_none();
            sync.service.report("the gate", failure);
            // Copying a million suspects must leave the processor to the requests.
            let rested = Instant::now() + POLL.max(4 * began.elapsed());
            while Instant::now() < rested && !sync.service.is_stopping() {
                std::thread::sleep(POLL / 4);
            }
        }
        sync.gate.lists.write().is_followed = false;
    }))
}

/// For a state that can be read but not written. Returns how many bans are in force.
pub fn copy_once(gate: &Gate, folder: &Path) -> Result<u64> {
    let (store, own) = (Store::open_to_read(folder)?, gate.rules());
    Copied::default().update(gate, &store)?;
    // The store has those of an earlier config.
    set_config_rules(gate, own.into_iter().filter(|rule| rule.origin == Origin::Config).collect())?;
    store.count_in_force()
}

/// These hold at once, and also while the store cannot be read.
pub fn set_config_rules(gate: &Gate, mut rules: Vec<Rule>) -> Result<()> {
    rules.extend(gate.rules().into_iter().filter(|rule| rule.origin != Origin::Config));
    Ok(gate.set_rules(rules)?)
}

/// Those of ignored challenges are left at 0.
pub fn gate_counts(counts: &Counts) -> GateCounts {
    let [given, limited, refused] = [Decision::Challenge, Decision::Limit, Decision::Deny].map(|one| counts.of(one));
    GateCounts { given, passed: counts.passed, ignored: 0, limited, refused }
}

/// What the gate must know of an entry that is in force.
fn settled(entry: &Entry) -> Option<Settled> {
    match entry.state {
        _ if entry.until <= now() => None,
        State::Banned => Some(Settled::Banned(Ban { until: entry.until, cause: entry.cause() })),
        State::Pardoned if entry.reason.starts_with(SEARCH_ENGINE_REASON) => Some(Settled::SearchEngine),
        State::Pardoned => Some(Settled::Pardoned),
        State::Pending | State::Over => None,
    }
}

impl Copied {
    fn update(&mut self, gate: &Gate, store: &Store) -> Result<()> {
        self.copy_bans(gate, store)?;
        self.copy_suspects(gate, store)?;
        gate.set_rules([store.own_rules()?, store.lapsing_rules()?].concat())?;
        self.copy_key(gate, store)
    }

    /// A fleet's gates come to share one key.
    fn copy_key(&mut self, gate: &Gate, store: &Store) -> Result<()> {
        let Some(stored) = store.bytes(GATE_KEY)? else { return Ok(()) };
        let key = stored.try_into().ok().context("the state's key for the gate is damaged")?;
        if self.key.replace(key) != Some(key) {
            gate.set_key(&key);
        }
        Ok(())
    }

    fn copy_bans(&mut self, gate: &Gate, store: &Store) -> Result<()> {
        let allowlist = Some(store.allowlist()?);
        if allowlist != self.allowlist {
            let exemptions = store.exemptions()?;
            (gate.lists.write().exemptions, self.allowlist) = (exemptions, allowlist);
        }
        // The first copy is made aside: until it is whole, the gate keeps the bans that it had.
        let mut first_copy = self.bans_serial.is_none().then(BanList::default);
        let (mut serial, last) = (self.bans_serial.unwrap_or(0), store.last_serial()?);
        while serial < last
            && let changes @ [_, ..] = &store.changes(&mut serial, BATCH)?[..]
        {
            let apply = |bans: &mut BanList| changes.iter().for_each(|entry| bans.set(&entry.client, settled(entry)));
            match &mut first_copy {
                Some(bans) => apply(bans),
                None => apply(&mut gate.lists.write().bans),
            }
        }
        // Here and below, the old table is freed after the lock is.
        first_copy.iter_mut().for_each(|copy| std::mem::swap(&mut gate.lists.write().bans, copy));
        self.bans_serial = Some(serial);
        Ok(())
    }

    fn copy_suspects(&mut self, gate: &Gate, store: &Store) -> Result<()> {
        let version = Some(store.suspects_version()?);
        if version != self.suspects {
            let suspects = store.suspects(0, u32::MAX)?.into_iter().map(|one| (one.client, one.until)).collect();
            let _old = std::mem::replace(&mut gate.lists.write().suspects, suspects);
            self.suspects = version;
        }
        Ok(())
    }
}

impl Sync {
    fn step(&mut self) -> Result<()> {
        // The key that signs challenges is made once, and kept in the state.
        if self.copied.key.is_none() && self.store.bytes(GATE_KEY)?.is_none() {
            self.store.set_bytes(GATE_KEY, &Signer::random_key().context("cannot get a random key")?)?;
        }
        self.copied.update(&self.gate, &self.store)?;
        self.publish();
        let referrals = self.gate.take_referrals();
        self.service.ask_about(referrals.claimants);
        self.ban_ignorers(&referrals.ignorers)
    }

    /// Trades news with the rest of the daemon.
    fn publish(&mut self) {
        // A lasting scraper may have begun weeks ago, and its onset would make newcomers of all visitors.
        let incident = self.service.status().incident().cloned().filter(|incident| !incident.is_no_emergency());
        self.gate.set_incident(incident.as_deref().map(situation).unwrap_or_default());
        let all = self.gate.counts();
        let mut counts = gate_counts(&all);
        self.given.push_back((Instant::now(), counts.given));
        while let Some((_, given)) = self.given.pop_front_if(|(when, _)| when.elapsed() >= ANSWER_TIME) {
            self.ignored = self.ignored.max(given.saturating_sub(counts.passed));
        }
        counts.ignored = self.ignored;
        let mut status = self.service.status();
        (status.gate, status.rulings) = (Some(counts), all.rulings);
    }

    fn ban_ignorers(&self, clients: &[Client]) -> Result<()> {
        if clients.is_empty() {
            return Ok(());
        }
        let (exemptions, reason) = (self.store.exemptions()?, ignoring_reason());
        let incident = SiteStatus::of(&self.service.status()).incident.map(|(incident, _)| incident.id);
        self.store.change(|| {
            let mut banned = 0;
            for client in clients.iter().filter(|client| exemptions.exemption(client).is_none()) {
                if self.store.entry(client)?.is_none_or(|entry| entry.until <= now()) {
                    self.store.ban(client, self.ban_seconds, &reason)?;
                    banned += 1;
                }
            }
            if banned > 0 { self.store.note_ignorers(banned, incident) } else { Ok(()) }
        })
    }
}

fn situation(incident: &Incident) -> botbuster_access::Incident {
    let (usual_rate, tried) = (incident.usual_rate.unwrap_or(0.0), incident.calm_suspected);
    botbuster_access::Incident {
        in_doubt: (incident.verdict == Verdict::Doubt).then_some(incident.id),
        is_attack: incident.verdict == Verdict::Attack,
        onset: Some(incident.onset),
        usual_rate,
        suspects_calm_rate: usual_rate * f64::from(tried.banned) / f64::from(tried.clients.max(1)),
        has_carriers: !incident.carriers.is_empty(),
    }
}
