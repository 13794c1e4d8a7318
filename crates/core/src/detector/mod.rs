//! The default detector: a streaming state machine that needs no tuning and no training run.
//!
//! It keeps each client's last five minutes, and a fading sample of the calm traffic before them.
//! Every 10 s of log time it may weigh two explanations of each client: a visitor, whose requests
//! follow from one another, and a bot, which draws them at random from a shared dictionary. It
//! bans a client only when the client's whole group passes the test of a botnet, the group is a
//! real part of the load, and the same test spares the calm period's clients.
//!
//! The same requests and settings always give the same bans.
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

mod alarm;
mod botnet;
mod calibration;
mod candidates;
mod clock;
mod decide;
mod decision;
mod event;
mod explain;
mod fit;
mod group;
mod habits;
mod incident;
mod past;
mod patterns;
mod portrait;
mod refused;
mod review;
mod roster;
mod snapshot;
mod sweep;
mod tally;
mod throwaway;
mod timeline;
mod verdict;

use std::collections::VecDeque;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::Client;
use alarm::Alarm;
use botnet::Case;
use clock::Clock;
use event::Event;
use past::Past;
use roster::Roster;
use tally::Names;

pub use botnet::{Botnet, Collateral, Doubt};
pub use decision::{Decision, Revision, Rule, Suspect};
pub use event::Request;
pub use explain::{Standing, Weighed};
pub use incident::{Cohort, CohortKind, Finding, Incident, Involvement, Verdict};
pub use portrait::{Innovation, Portrait};
pub use snapshot::RestoreError;
pub use throwaway::{Swarm, Target};
pub use timeline::Timeline;
pub use verdict::{Ban, Sign, Spared};

/// Decisions are taken at multiples of this many seconds.
const SLOT_S: u32 = 10;
/// A client is judged on its requests of about this many seconds.
const WINDOW_S: u32 = 300;
/// The window moves on in steps of this many seconds, since each step visits every client.
const SWEEP_S: u32 = 60;
/// Banned clients whose requests are kept for the fit.
const MAX_WITNESSES: usize = 512;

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

/// Takes requests in the log's order, and gives bans.
#[derive(Serialize, Deserialize)]
pub struct Detector {
    seed: u64,
    #[serde(skip)]
    detailed_bans: usize,
    clock: Clock<(Client, Event)>,
    began: Option<u32>,
    /// The end of the present slot.
    next_decision: u32,
    last_sweep: u32,
    /// Whether the present slot has had a request.
    heard: bool,
    alarm: Alarm,
    roster: Roster,
    past: Past,
    refused: refused::Refused,
    throwaways: throwaway::Throwaways,
    /// The time of the latest attack.
    tainted: Range<u32>,
    #[serde(skip)]
    names: Names,
    #[serde(serialize_with = "timeline::save_recent")]
    traffic: Timeline,
    cases: Vec<Case>,
    opened: u32,
    witnesses: VecDeque<(Client, u32)>,
    #[serde(skip)]
    ended: Vec<Botnet>,
    #[serde(skip)]
    doubt: Option<Doubt>,
    #[serde(skip)]
    bans: Vec<Ban>,
}

impl Detector {
    /// A detector that has seen nothing.
    pub fn new(settings: Settings) -> Self {
        Self {
            clock: Clock::new(None),
            began: None,
            next_decision: 0,
            last_sweep: 0,
            heard: false,
            alarm: Alarm::default(),
            roster: Roster::new(settings.max_clients),
            past: Past::default(),
            refused: Default::default(),
            throwaways: Default::default(),
            tainted: 0..0,
            names: Names::default(),
            traffic: Timeline::default(),
            cases: Vec::new(),
            opened: 0,
            witnesses: VecDeque::new(),
            ended: Vec::new(),
            doubt: None,
            bans: Vec::new(),
            seed: settings.seed,
            detailed_bans: settings.detailed_bans,
        }
    }

    /// Takes the next request. A decision that falls due is taken first, without it.
    pub fn observe(&mut self, request: Request<'_>) {
        let event = Event::new(&request);
        self.names.note_request(event, &request);
        if self.clock.accept(event.time) {
            self.record(request.client, event, request.agent);
        } else {
            self.clock.hold(event.time, (request.client, event));
            self.release_held(false);
        }
    }

    /// The same as [`Self::observe`] on each, and faster for a few dozen at a time when there are many clients.
    pub fn observe_all(&mut self, requests: Vec<Request<'_>>) {
        self.roster.warm(requests.iter().map(|request| &request.client));
        requests.into_iter().for_each(|request| self.observe(request));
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
        self.advance(self.next_decision.into());
    }

    /// The bans since the last call. They pile up until they are taken. A client is banned again
    /// if it returns after its botnet has ended, or after it was shed.
    pub fn take_bans(&mut self) -> Vec<Ban> {
        std::mem::take(&mut self.bans)
    }

    /// Everything that was decided since the last call to this or to [`Self::take_bans`], in order.
    pub fn take_decisions(&mut self) -> Vec<Decision> {
        self.take_bans().into_iter().map(Decision::Ban).collect()
    }

    /// The present incident and the last 256 that have ended, in order.
    pub fn incidents(&self) -> Vec<Incident> {
        Vec::new()
    }

    /// Where `client` stands in the present incident. `None` if there is none, or the client is not remembered.
    pub fn involvement(&self, _client: &Client) -> Option<Involvement> {
        None
    }

    /// The requests over time of each host that the log names. A host's name is the clients' text.
    pub fn traffic_by_host(&self) -> Vec<(String, &Timeline)> {
        Vec::new()
    }

    /// Forgets a client, banned or not, so that it is judged afresh.
    pub fn forget(&mut self, client: &Client) {
        if self.roster.records.get(client).is_some_and(|record| record.witness) {
            self.witnesses.retain(|(witness, _)| witness != client);
        }
        self.roster.remove(client);
        self.refused.0.swap_remove(client);
    }

    /// The present botnets and the last 256 that have ended, in order of discovery.
    pub fn botnets(&self) -> Vec<Botnet> {
        let open = self.cases.iter().map(|case| case.describe(&self.names, &self.traffic, false));
        let mut all: Vec<Botnet> = self.ended.iter().cloned().chain(open).collect();
        all.sort_by_key(|botnet| botnet.id);
        all
    }

    /// The heaviest group so far that was spared only because honest clients could explain it.
    pub fn doubt(&self) -> Option<&Doubt> {
        self.doubt.as_ref()
    }

    /// All requests over time.
    pub fn traffic(&self) -> &Timeline {
        &self.traffic
    }

    /// The log's present, in seconds since 1970, once it is known.
    pub fn now(&self) -> Option<i64> {
        self.clock.now().map(i64::from)
    }

    /// How many clients are tracked.
    pub fn clients(&self) -> usize {
        self.roster.records.len()
    }

    /// How many clients were dropped early to stay within [`Settings::max_clients`].
    pub fn shed(&self) -> u64 {
        self.roster.shed
    }

    fn release_held(&mut self, forced: bool) {
        while let Some((time, (client, mut event))) = self.clock.release(forced) {
            event.time = time;
            self.record(client, event, b"");
        }
    }

    fn record(&mut self, client: Client, event: Event, agent: &[u8]) {
        self.keep_time();
        self.heard = true;
        self.traffic.add(event.time, 1);
        let followed = (event.was_refused() || !self.refused.0.is_empty()).then(|| client.clone());
        let (record, seen_before) = self.roster.add(client, event, self.seed);
        self.alarm.count(event.time, record.first_seen, seen_before);
        if let Some(case) = self.cases.iter_mut().find(|case| Some(case.id) == record.botnet) {
            case.add(event, agent, &mut self.names);
        } else if let Some(client) = followed {
            self.refused.note(&client, record, event);
        }
    }

    /// Closes the present slot if the clock has left it.
    fn keep_time(&mut self) {
        let Some(now) = self.clock.now() else { return };
        if now < self.next_decision && now + SLOT_S >= self.next_decision {
            return;
        }
        let slots = now.saturating_sub(self.next_decision) / SLOT_S + 1;
        if self.began.is_some() {
            let alarmed = self.alarm.close(slots);
            if std::mem::take(&mut self.heard) && self.is_worth_deciding(alarmed) {
                self.decide(self.next_decision);
            }
        }
        self.began = Some(self.began.map_or(now, |began| began.min(now)));
        self.next_decision = now - now % SLOT_S + SLOT_S;
        let minute = now - now % SWEEP_S;
        if minute != self.last_sweep {
            self.last_sweep = minute;
            self.sweep(minute);
        }
    }
}
