//! The default detector: a streaming state machine that needs no tuning and no training run.
//!
//! Every 10 s of the log's time, five stages each answer one question:
//!
//! 1. Surge: is the site, or one of its hosts, taking far more than usual?
//! 2. Cohorts: who sends the excess? The paper's test for a shared dictionary is one way to find them.
//! 3. Evidence: could people, or their apps, send this?
//! 4. Policy: is it an attack, in doubt, or a crowd, and what is to be done?
//! 5. Orders: which clients and which patterns does that mean?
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
mod terms;
mod tuning;

mod traffic;

mod surge;

mod cohort;

mod rules;

mod evidence;

mod policy;
mod report;

mod accounts;

mod incident;

mod site;

mod stream;

mod snapshot;

#[cfg(test)]
mod stage_tests;

use crate::Client;
use stream::Stream;
use traffic::event;

pub use crate::Request;
pub use evidence::{Finding, Leaning};
pub use policy::Conduct;
pub use report::*;
pub use snapshot::RestoreError;
pub use terms::*;
pub use traffic::Timeline;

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
    stream: Stream,
}

impl Detector {
    /// A detector that has seen nothing.
    pub fn new(settings: Settings) -> Self {
        Self { stream: Stream::new(settings) }
    }

    /// Takes the next request. A decision that falls due is taken first, without it.
    pub fn observe(&mut self, request: Request<'_>) {
        self.stream.take(&request, self.stream.site.traffic.names.message(&request));
    }

    /// The same as [`Self::observe`] on each, and faster for a few dozen at a time when there are many clients.
    pub fn observe_all(&mut self, requests: Vec<Request<'_>>) {
        self.stream.site.traffic.roster.warm(requests.iter().map(|request| &request.client));
        let messages = self.stream.site.traffic.names.messages(&requests);
        requests.iter().zip(messages).for_each(|(request, message)| self.stream.take(request, message));
    }

    /// Says that the log's time has reached `time` (seconds since 1970) with no further request.
    pub fn advance(&mut self, time: i64) {
        self.stream.advance(event::seconds(time));
    }

    /// Takes the decision that the last requests of a log are waiting for.
    pub fn finish(&mut self) {
        self.stream.finish();
    }

    /// Everything that was decided since the last call to this or to [`Self::take_bans`], in order.
    /// Decisions pile up until they are taken.
    pub fn take_decisions(&mut self) -> Vec<Decision> {
        std::mem::take(&mut self.stream.site.ledger.decisions)
    }

    /// Like [`Self::take_decisions`], for a caller that wants only the bans. A client is banned
    /// again if it returns after its botnet has ended, or after it was shed.
    pub fn take_bans(&mut self) -> Vec<Ban> {
        let ban = |decision| if let Decision::Ban(ban) = decision { Some(ban) } else { None };
        self.take_decisions().into_iter().filter_map(ban).collect()
    }

    /// Forgets a client, held or not, so that it is judged afresh.
    pub fn forget(&mut self, client: &Client) {
        self.stream.site.forget(client);
    }

    /// The present incidents and up to 256 that have ended, in order.
    pub fn incidents(&self) -> Vec<Incident> {
        let site = &self.stream.site;
        let open = site
            .incidents
            .iter()
            .map(|incident| incident.report(&site.traffic, self.stream.clock.now().unwrap_or(0), false));
        let mut all: Vec<Incident> = site.ledger.incidents.iter().cloned().chain(open).collect();
        all.sort_by_key(|incident| incident.id);
        all
    }

    /// The present botnets and the last 256 that have ended, in order of discovery.
    pub fn botnets(&self) -> Vec<Botnet> {
        let (site, traffic) = (&self.stream.site, &self.stream.site.traffic);
        let open = site.botnets();
        let mut all = site.ledger.botnets.clone();
        all.extend(open.map(|botnet| botnet.report(&traffic.names, &traffic.timeline, false)));
        all.sort_by_key(|botnet| botnet.id);
        all
    }

    /// The heaviest group so far that was spared only because honest clients could explain it.
    pub fn doubt(&self) -> Option<&Doubt> {
        self.stream.site.ledger.spared.doubt.as_ref()
    }

    /// The present swarm of throwaway addresses, or else the largest so far.
    pub fn swarm(&self) -> Option<Swarm> {
        self.stream.site.ledger.spared.swarm(self.stream.site.incidents.last().map(|incident| &incident.episode))
    }

    /// Who has taken the server's time since the detector began.
    pub fn accounts(&self) -> Accounts {
        self.stream.site.accountant.of_whole_log(self.stream.site.accounts_inputs(self.stream.clock.now().unwrap_or(0)))
    }

    /// The same for the last few minutes, or for the time since an incident's load stopped.
    pub fn recent_accounts(&self) -> Accounts {
        self.stream.site.recent_accounts(self.stream.clock.now().unwrap_or(0))
    }

    /// Lets senders and rules be described by who owns their addresses. A snapshot does not hold this.
    pub fn use_owners(&mut self, owner_of: impl Fn(std::net::IpAddr) -> Option<Owner> + Send + Sync + 'static) {
        self.stream.site.owners = Some(Box::new(owner_of));
    }

    /// All requests over time.
    pub fn traffic(&self) -> &Timeline {
        &self.stream.site.traffic.timeline
    }

    /// The requests over time of each of the first 255 hosts that the log names. A name is the clients' text.
    pub fn traffic_by_host(&self) -> Vec<(String, &Timeline)> {
        let hosts = self.stream.site.traffic.hosts.all.iter().flatten();
        hosts.map(|host| (String::from_utf8_lossy(&host.name).into_owned(), &host.timeline)).collect()
    }

    /// The log's present, in seconds since 1970, once it is known.
    pub fn now(&self) -> Option<i64> {
        self.stream.clock.now().map(i64::from)
    }

    /// How many clients are tracked.
    pub fn clients(&self) -> usize {
        self.stream.site.traffic.roster.len()
    }

    /// How many clients were dropped early to stay within [`Settings::max_clients`].
    pub fn shed(&self) -> u64 {
        self.stream.site.traffic.roster.shed
    }

    /// Takes the caller's word that the present incident, if it has this number, is a crowd. Its
    /// suspicions and rules lapse, and it earns no more answers. Bans that were given stand. Returns
    /// whether that changed anything.
    pub fn call_crowd(&mut self, incident: u32) -> bool {
        self.stream.site.call_crowd(incident, self.stream.clock.now().unwrap_or(0))
    }

    /// Undoes [`Self::call_crowd`]. The incident is judged afresh, and its scrapers get their rules back. Returns whether
    /// that changed anything.
    pub fn take_back_crowd(&mut self, incident: u32) -> bool {
        self.stream.site.take_back_crowd(incident, self.stream.clock.now().unwrap_or(0))
    }

    /// Judges `client` on the present window, which takes a fit of the models and changes nothing.
    /// `None` if it is banned, or has sent nothing for five minutes.
    pub fn standing(&self, client: &Client) -> Option<Standing> {
        site::explain::standing(&self.stream.site, client, self.stream.clock.now()?)
    }

    /// Where `client` stands in the present incident. `None` if there is none, or if the client is
    /// banned or not remembered.
    pub fn involvement(&self, client: &Client) -> Option<Involvement> {
        site::explain::involvement(&self.stream.site, client, self.stream.clock.now()?)
    }

    /// The detector's state, in about 25 MB at most. Of more than 20,000 clients it keeps a
    /// sample; with fewer, a restored detector gives the same decisions. Take the decisions first:
    /// they are not saved. Every later release can restore it.
    pub fn snapshot(&self) -> Vec<u8> {
        snapshot::save(&self.stream)
    }

    /// Carries on from a [`Self::snapshot`]. The snapshot's seed replaces the one in `settings`.
    pub fn restore(snapshot: &[u8], settings: Settings) -> Result<Self, RestoreError> {
        snapshot::restore(snapshot, settings).map(|stream| Self { stream })
    }
}
