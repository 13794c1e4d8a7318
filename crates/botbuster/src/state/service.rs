//! What a running `watch` says about itself.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use botbuster_access::Ruling;
use botbuster_core::Client;
use botbuster_core::detector::{Accounts, Trouble};
use botbuster_edge::visitors::FirstSeen;
use botbuster_logs::Tally;
use parking_lot::{Mutex, MutexGuard};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::Present;
use super::fleet::{Duty, FleetView};
use super::presets::PresetsStatus;
use super::store::CacheView;
use crate::incident::{ApplicationStatus, Condition, Incident, IncidentExt, Series};

/// It is behind when a line has waited this long.
const BEHIND_S: f64 = 5.0;
/// Look-ups that may wait. More are dropped, and come up again.
const MAX_CLAIMANTS: usize = 10_000;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Watch,
    Ship,
}

/// Every thread of a running `watch` shares this: its status, and whether it is stopping.
pub struct Service {
    status: Mutex<Status>,
    /// Asks the engine to finish.
    pub stop: CancellationToken,
    /// The store has had its last change.
    pub closed: CancellationToken,
    /// Asks for the config to be read again, as SIGHUP does.
    pub wants_reload: AtomicBool,
    pub first_seen: Arc<FirstSeen>,
    duty: Mutex<Duty>,
    /// Clients that the gate holds, and that say they are a search engine.
    claimants: Mutex<Vec<(Client, IpAddr)>>,
}

/// What the gate has answered since `watch` began.
#[derive(Clone, Copy, Default)]
pub struct GateCounts {
    /// Challenges.
    pub given: u64,
    pub passed: u64,
    pub ignored: u64,
    /// Requests past a budget.
    pub limited: u64,
    /// Requests of banned clients, and those that a rule denies.
    pub refused: u64,
}

/// Of the proxy's cache.
pub struct CacheStatus {
    pub view: CacheView,
    pub counts: botbuster_edge::cache::Counts,
    pub advice: Vec<CacheAdvice>,
    /// The public paths that are not from the config.
    pub made_public: Vec<String>,
}

/// Pages that copies would have served in the latest load, had their headers allowed it.
#[derive(Clone)]
pub struct CacheAdvice {
    pub prefix: String,
    pub sentence: String,
}

/// One JA4 fingerprint, with its share of the requests and the agent that most of those had.
#[derive(Clone)]
pub struct Handshake {
    pub ja4: String,
    pub share: f64,
    pub agent: String,
}

#[derive(Clone, Default)]
pub struct Status {
    pub role: Role,
    /// What acts on the bans.
    pub enforced_by: Vec<String>,
    /// One of those also acts on suspects and rules.
    pub holds_suspects: bool,
    /// It has seen too little of the site to know its normal traffic.
    pub learning: bool,
    pub tally: Tally,
    /// When the oldest line that the detector has not had was first seen.
    pub waiting_since: Option<Instant>,
    pub backlog_bytes: u64,
    pub clients: u64,
    pub shed: u64,
    pub bans: u64,
    pub botnets: u64,
    pub suspects: u64,
    pub rules: u64,
    /// Who has taken the server's time in the last few minutes.
    pub accounts: Arc<Accounts>,
    /// Those that have not ended, the gravest first.
    pub incidents: Vec<Arc<Incident>>,
    /// The latest incident that the operator has called a crowd.
    pub called_a_crowd: Option<u32>,
    pub gate: Option<GateCounts>,
    pub cache: Option<Arc<CacheStatus>>,
    pub presets: PresetsStatus,
    /// The requests that have had each kind of decision and reason.
    pub rulings: Vec<(Ruling, u64)>,
    /// Of the proxy.
    pub connections: Option<botbuster_edge::listen::ConnectionCounts>,
    /// Those in use for HTTPS: the first name of each, and when it expires.
    pub certificates: Vec<(String, i64)>,
    /// The commonest among the last few minutes' requests.
    pub handshakes: Vec<Handshake>,
    /// Those that have a governor.
    pub applications: Vec<ApplicationStatus>,
    /// It is a proxy that lets everything by.
    pub is_observing: bool,
    pub fleet: Option<FleetView>,
    /// The node's requests cannot get to NATS, or from it.
    pub is_cut_off: bool,
    /// The log's present, and the traffic before it.
    pub now: Option<i64>,
    pub traffic: Series,
    pub present: Present,
    /// Requests of banned clients that the log shows to have been refused.
    pub bans_seen_refused: u64,
    /// Why the last reload kept the old config.
    pub refused_config: Option<String>,
    pub enforcers: BTreeMap<String, Health>,
    /// The cause and the cure of each thing that does not work, by its name.
    pub faults: BTreeMap<&'static str, String>,
}

#[derive(Clone, Default)]
pub struct Health {
    pub errors: u64,
    /// Times that someone else undid its work, and it was done again.
    pub repairs: u64,
    pub failure: Option<String>,
}

impl Service {
    pub fn new(role: Role, enforced_by: Vec<String>, first_seen: Arc<FirstSeen>) -> Self {
        let status = Mutex::new(Status { role, enforced_by, learning: role == Role::Watch, ..Status::default() });
        let (stop, closed, wants_reload, duty, claimants) = Default::default();
        Self { status, stop, closed, wants_reload, first_seen, duty, claimants }
    }

    pub fn ask_about(&self, claimants: Vec<(Client, IpAddr)>) {
        let mut waiting = self.claimants.lock();
        waiting.extend(claimants);
        waiting.truncate(MAX_CLAIMANTS);
    }

    pub fn take_claimants(&self) -> Vec<(Client, IpAddr)> {
        std::mem::take(&mut self.claimants.lock())
    }

    pub fn duty(&self) -> MutexGuard<'_, Duty> {
        self.duty.lock()
    }

    pub fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock()
    }

    /// Notes how a try by the enforcer or connection `name` went, and says so if that is news.
    pub fn report(&self, name: &str, failure: Option<String>) {
        let before = {
            let mut status = self.status();
            let health = status.enforcers.entry(name.into()).or_default();
            health.errors += u64::from(failure.is_some());
            std::mem::replace(&mut health.failure, failure.clone())
        };
        match failure {
            Some(why) if before.as_ref() != Some(&why) => {
                warn!("{name} failed, and will be tried again: {why}")
            }
            None if before.is_some() => info!("{name} works again"),
            _ => {}
        }
    }

    /// Notes whether `what` works, and says so when that changes.
    pub fn set_problem(&self, what: &'static str, problem: Option<String>) {
        let before = match &problem {
            Some(problem) => self.status().faults.insert(what, problem.clone()),
            None => self.status().faults.remove(what),
        };
        match (before, problem) {
            (None, Some(problem)) => warn!("{problem}"),
            (Some(_), None) => info!("{what} works again"),
            _ => {}
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Says that the store has had its last change.
    pub fn close(&self) {
        self.stop.cancel();
        self.closed.cancel();
    }

    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }
}

impl Status {
    pub fn count(&mut self, tally: &Tally, backlog_bytes: u64) {
        self.tally.extend(tally);
        self.backlog_bytes = backlog_bytes;
    }

    /// The gravest of the open incidents that have a verdict.
    pub fn incident(&self) -> Option<&Arc<Incident>> {
        self.incidents.iter().find(|incident| !incident.is_only_strain)
    }

    /// Whether an application lacks room now. Its governor stays on guard for some seconds more.
    pub fn is_strained(&self) -> bool {
        let is_felt = self.present.latest.groups.everyone().turned_away() > 0;
        let lacks_room = |one: &ApplicationStatus| is_felt || one.is_observed || one.report.waiting > 0;
        self.applications.iter().any(|one| one.condition == Condition::Strained && lacks_room(one))
    }

    /// What acts on the bans, here or elsewhere in the fleet.
    pub fn enforcers(&self) -> Vec<String> {
        let nodes = self.fleet.iter().flat_map(|fleet| &fleet.nodes);
        let has_servers = self.role == Role::Watch
            && nodes.into_iter().any(|node| node.is_alive() && node.says.enforces && !node.says.is_worker);
        self.enforced_by.iter().cloned().chain(has_servers.then(|| "the fleet's servers".into())).collect()
    }

    pub fn mode(&self) -> String {
        match self.enforcers().join(", ") {
            _ if self.is_observing => {
                "only observing: every request is let by, and it counts what it would have done".into()
            }
            none if none.is_empty() && self.holds_suspects => {
                "writing suspects and rules as rate limits. Bans are only recorded: nothing is set to apply them".into()
            }
            none if none.is_empty() => "only observing: bans are recorded, and nothing is set to apply them".into(),
            some => format!("enforcing bans through {some}"),
        }
    }

    /// The failing or slowness that the log shows now.
    pub fn trouble(&self) -> Option<Trouble> {
        self.accounts.trouble.filter(|trouble| trouble.is_ongoing)
    }

    /// When the present incident or strain began, or else the log's present. Whoever came before is an earlier visitor.
    pub fn trouble_began(&self) -> Option<i64> {
        let onset = self.incident().filter(|incident| !incident.is_no_emergency()).map(|incident| incident.onset);
        let strains = self.applications.iter().filter_map(|application| application.strain.as_ref());
        strains.filter(|strain| strain.ended.is_none()).map(|strain| strain.began).chain(onset).chain(self.now).min()
    }

    pub fn lag_s(&self) -> f64 {
        self.waiting_since.filter(|_| !self.is_cut_off).map_or(0.0, |since| since.elapsed().as_secs_f64())
    }

    pub fn is_behind(&self) -> bool {
        self.lag_s() > BEHIND_S
    }

    pub fn lag_warning(&self) -> String {
        format!("input is outrunning the detector, which lags by {:.0} s", self.lag_s())
    }

    /// What keeps it from protecting the site.
    pub fn problems(&self) -> Vec<String> {
        let behind = self.is_behind().then(|| self.lag_warning());
        let failing = self
            .enforcers
            .iter()
            .filter_map(|(name, health)| Some(format!("{name} is failing: {}", health.failure.as_ref()?)));
        let unreadable = (self.tally.requests == 0 && self.tally.skipped > 0)
            .then(|| "no line of the log can be read. `botbuster doctor` says why".into());
        behind.into_iter().chain(failing).chain(unreadable).chain(self.faults.values().cloned()).collect()
    }
}
