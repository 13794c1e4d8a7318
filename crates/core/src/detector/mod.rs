//! The default detector: a streaming state machine that needs no tuning and no training run.
//!
//! It begins from the load, and lets every request of an excess end up in some account. Every 10 s
//! of the log's time, five stages each answer one question:
//!
//! 1. Surge: is the site, or one of its hosts, taking far more than usual?
//! 2. Cohorts: who sends the excess?
//! 3. Evidence: could people, or their apps, send this?
//! 4. Verdict: is it an attack, in doubt, or a crowd?
//! 5. Answer: which bans, suspects or rules cover the load?
//!
//! A botnet that shares a dictionary is found by the paper's test, whether the load shows it or not.
//!
//! The same requests and settings always give the same decisions.
//!
//! ```
//! use botbuster_core::detector::{Detector, Request, Settings};
//! use botbuster_core::{Client, model::Attack};
//!
//! let mut detector = Detector::new(Settings::default());
//! for sent in Attack::new(50).requests(120.0, 1) {
//!     let client = Client::address([198, 18, 0, sent.bot as u8].into(), 64);
//!     let target = format!("/item/{}", sent.message);
//!     detector.observe(Request::new(sent.time as i64, client, b"GET", target.as_bytes()));
//! }
//! detector.finish();
//! assert_eq!(detector.take_bans().len(), 50);
//! ```

// Each module imports only from those above it.
mod traffic;

mod told;

mod surge;

mod scripts;

mod cohort;

mod evidence;

mod verdict;

mod answer;

mod account;

mod run;

mod snapshot;

use std::collections::VecDeque;

use crate::Client;
use account::{Account, Case, SparedCohorts};
use run::Line;
use scripts::Alarm;
use surge::Load;
use traffic::clock::Clock;
use traffic::{Traffic, event};

pub use snapshot::RestoreError;
pub use told::*;
pub use traffic::Timeline;
pub use traffic::event::Request;

/// How many incidents, and how many botnets, are remembered when they have ended.
const MAX_ENDED: usize = 256;

/// How a [`Detector`] samples, and how much it may remember.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// Keys the choice of the sample. Keep it secret on a live server.
    pub seed: u64,
    /// The most clients to track at once, at least 1,000. Each costs up to about 400 bytes.
    pub max_clients: usize,
    /// How many bans of each decision get [`Ban::weighed`]. The closest calls come first.
    pub detailed_bans: usize,
    /// Ban the suspects too. That bans honest clients whenever they send the same lines as a flood.
    pub ban_suspects: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { seed: 0, max_clients: 2_000_000, detailed_bans: 0, ban_suspects: false }
    }
}

/// Takes requests in the log's order, and gives decisions.
pub struct Detector {
    settings: Settings,
    clock: Clock<Line>,
    /// The end of the present slot.
    next_decision: u32,
    last_sweep: u32,
    /// No later look will come.
    is_finishing: bool,
    traffic: Traffic,
    load: Load,
    alarm: Alarm,
    incident: Option<Account>,
    cases: Vec<Case>,
    /// The banned clients whose requests are kept, the oldest first, each with its botnet.
    witnesses: VecDeque<(Client, u32)>,
    /// The last number that was given to an incident or a botnet, and to a rule.
    numbered: u32,
    rules_numbered: u32,
    ended_incidents: Vec<Incident>,
    ended_botnets: Vec<Botnet>,
    spared: SparedCohorts,
    decisions: Vec<Decision>,
}

impl Detector {
    /// A detector that has seen nothing.
    pub fn new(settings: Settings) -> Self {
        Self {
            clock: Clock::new(None),
            next_decision: 0,
            last_sweep: 0,
            is_finishing: false,
            traffic: Traffic::new(settings.max_clients, settings.seed),
            load: Load::new(0),
            alarm: Alarm::default(),
            incident: None,
            cases: Vec::new(),
            witnesses: VecDeque::new(),
            numbered: 0,
            rules_numbered: 0,
            ended_incidents: Vec::new(),
            ended_botnets: Vec::new(),
            spared: SparedCohorts::default(),
            decisions: Vec::new(),
            settings,
        }
    }

    /// Takes the next request. A decision that falls due is taken first, without it.
    pub fn observe(&mut self, request: Request<'_>) {
        self.take_request(&request);
    }

    /// The same as [`Self::observe`] on each, and faster for a few dozen at a time when there are many clients.
    pub fn observe_all(&mut self, requests: Vec<Request<'_>>) {
        self.traffic.roster.warm(requests.iter().map(|request| &request.client));
        requests.iter().for_each(|request| self.take_request(request));
    }

    /// Says that the log's time has reached `time` (seconds since 1970) with no further request.
    pub fn advance(&mut self, time: i64) {
        self.release_held(true);
        self.clock.advance(event::seconds(time));
        self.keep_time();
    }

    /// Takes the decision that the last requests of a log are waiting for.
    pub fn finish(&mut self) {
        self.release_held(true);
        self.is_finishing = true;
        self.advance(self.next_decision.into());
        self.is_finishing = false;
    }

    /// Everything that was decided since the last call to this or to [`Self::take_bans`], in order.
    /// Decisions pile up until they are taken.
    pub fn take_decisions(&mut self) -> Vec<Decision> {
        std::mem::take(&mut self.decisions)
    }

    /// Like [`Self::take_decisions`], for a caller that wants only the bans. A client is banned
    /// again if it returns after its botnet has ended, or after it was shed.
    pub fn take_bans(&mut self) -> Vec<Ban> {
        let ban = |decision| if let Decision::Ban(ban) = decision { Some(ban) } else { None };
        self.take_decisions().into_iter().filter_map(ban).collect()
    }

    /// Forgets a client, held or not, so that it is judged afresh.
    pub fn forget(&mut self, client: &Client) {
        if self.traffic.roster.records.get(client).is_some_and(|record| record.witness) {
            self.witnesses.retain(|(witness, _)| witness != client);
        }
        let botnet = self.traffic.roster.get(client).and_then(|record| record.botnet);
        self.cases.iter_mut().filter(|case| Some(case.id) == botnet).for_each(|case| case.release(client));
        self.traffic.roster.remove(client);
    }

    /// The present incident and up to 256 that have ended, in order.
    pub fn incidents(&self) -> Vec<Incident> {
        let open = self.incident.iter().map(|account| account.tell(&self.traffic.hosts, false));
        self.ended_incidents.iter().cloned().chain(open).collect()
    }

    /// The present botnets and the last 256 that have ended, in order of discovery.
    pub fn botnets(&self) -> Vec<Botnet> {
        let open = self.cases.iter().map(|case| case.describe(&self.traffic.names, &self.traffic.timeline, false));
        let mut all: Vec<Botnet> = self.ended_botnets.iter().cloned().chain(open).collect();
        all.sort_by_key(|botnet| botnet.id);
        all
    }

    /// The heaviest group so far that was spared only because honest clients could explain it.
    pub fn doubt(&self) -> Option<&Doubt> {
        self.spared.doubt.as_ref()
    }

    /// The present swarm of throwaway addresses, or else the largest so far.
    pub fn swarm(&self) -> Option<Swarm> {
        self.spared.swarm(self.incident.as_ref())
    }

    /// All requests over time.
    pub fn traffic(&self) -> &Timeline {
        &self.traffic.timeline
    }

    /// The requests over time of each of the first 255 hosts that the log names. A name is the clients' text.
    pub fn traffic_by_host(&self) -> Vec<(String, &Timeline)> {
        let hosts = self.traffic.hosts.all.iter().flatten();
        hosts.map(|host| (String::from_utf8_lossy(&host.name).into_owned(), &host.timeline)).collect()
    }

    /// The log's present, in seconds since 1970, once it is known.
    pub fn now(&self) -> Option<i64> {
        self.clock.now().map(i64::from)
    }

    /// How many clients are tracked.
    pub fn clients(&self) -> usize {
        self.traffic.roster.len()
    }

    /// How many clients were dropped early to stay within [`Settings::max_clients`].
    pub fn shed(&self) -> u64 {
        self.traffic.roster.shed
    }
}
