//! What the detector remembers of the log: the clients of late, the calm past, and the text behind both.
//!
//! Nothing here judges anyone, or knows why a client is set aside. Every table has a cap, since the attacker chooses what goes into it.

pub mod clock;
pub mod event;
pub mod hosts;
mod names;
mod overflow;
pub mod past;
pub mod record;
mod repetition;
pub mod roster;
pub mod samples;
pub mod tally;
mod timeline;

use serde::{Deserialize, Serialize};

pub use event::Event;
pub use hosts::{Hosts, Scope};
pub use names::{Message, Names};
pub use past::CalmHistory;
pub use record::ClientRecord;
pub use roster::Roster;
pub use samples::{Sample, Samples};
pub use timeline::Timeline;

/// Decisions are taken at multiples of this many seconds.
pub const SLOT_S: u32 = 10;
/// A client is judged for a script on its requests of about this many seconds. Older ones become the calm past.
pub const WINDOW_S: u32 = 300;
/// A silent client is remembered for this many seconds, since a slow swarm's addresses come minutes apart.
pub const MEMORY_S: u32 = 3600;
/// With more clients than this, in calm times and in an incident, it is remembered only for the window.
const ROOMY_CLIENTS: usize = 5_000;
const ROOMY_CLIENTS_IN_INCIDENT: usize = 200_000;

#[derive(Serialize, Deserialize)]
pub struct Traffic {
    /// The time of the log's first line.
    pub began: Option<u32>,
    pub roster: Roster,
    /// No client that was seen since this time has been forgotten for its silence.
    pub complete_since: u32,
    pub past: CalmHistory,
    pub samples: Samples,
    pub hosts: Hosts,
    /// A snapshot holds only those that are in use.
    #[serde(skip)]
    pub names: Names,
    pub timeline: Timeline,
}

/// The requests of an incident, from which nothing may be learned.
#[derive(Clone, Debug)]
pub struct Taint {
    pub since: u32,
    pub scope: Scope,
}

impl Taint {
    pub fn covers(&self, time: u32, host: u8) -> bool {
        time >= self.since && self.scope.contains(host)
    }
}

impl Traffic {
    pub fn new(max_clients: usize, seed: u64) -> Self {
        let (past, samples, hosts, names, timeline) = Default::default();
        Self {
            began: None,
            roster: Roster::new(max_clients, seed),
            complete_since: 0,
            past,
            samples,
            hosts,
            names,
            timeline,
        }
    }

    /// Moves the window on to `now`: old requests become the calm past, and silent clients are
    /// forgotten. A client that is set aside is remembered for as long as its group `is_open`.
    pub fn sweep(&mut self, now: u32, taints: &[Taint], is_open: impl Fn(u32) -> bool) {
        let Self { roster, past, .. } = self;
        let room = if !taints.is_empty() { ROOMY_CLIENTS_IN_INCIDENT } else { ROOMY_CLIENTS };
        let memory = if roster.len() <= room { MEMORY_S } else { WINDOW_S };
        self.complete_since = self.complete_since.clamp(now.saturating_sub(memory), now);
        // Requests can lie ahead of the present when the log's time has gone back.
        let is_older = |event: &Event, seconds| event.time.abs_diff(now) > seconds;
        // A record's events lie elsewhere in memory, and most need no look.
        let is_fresh = |record: &ClientRecord| record.first_seen + WINDOW_S >= now && record.last_seen <= now;
        let is_leaving = |record: &&ClientRecord| {
            !is_fresh(record) && record.window().first().is_some_and(|event| is_older(event, WINDOW_S))
        };
        let leaving = roster.records.values().filter(is_leaving).count();
        past.begin_sweep();
        roster.sweep_overflow(now, memory, &is_open);
        roster.retain(|client, record| {
            if let Some(group) = record.group {
                return is_open(group);
            }
            if is_fresh(record) {
                return !record.events.is_empty();
            }
            let old = record.window().iter().take_while(|event| is_older(event, WINDOW_S)).count();
            let is_calm = |event: &&Event| !taints.iter().any(|taint| taint.covers(event.time, event.host));
            let calm = record.window()[..old].iter().take_while(is_calm).count();
            if calm > 0 && past.wants(client, record.rank, leaving) {
                past.learn(client, &record.window()[..calm]);
            }
            let aged = usize::from(record.aged) + old;
            let expired = record.events[..aged].iter().take_while(|event| is_older(event, memory)).count();
            record.events.drain(..expired);
            record.aged = (aged - expired) as u8;
            !record.events.is_empty()
        });
    }

    /// Takes out of the calm past what was learned before the incident was noticed.
    pub fn unlearn(&mut self, taint: &Taint) {
        self.past.forget_events(|event| taint.covers(event.time, event.host));
        self.samples.calm.retain(|sample| !taint.covers(sample.event.time, sample.event.host));
    }
}
