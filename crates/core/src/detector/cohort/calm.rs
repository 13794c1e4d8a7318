//! The calm traffic before an incident, against which it is judged.

use serde::{Deserialize, Serialize};

use crate::Client;
use crate::detector::traffic::{Event, Taint, Traffic};

/// Requests kept. More would add cost to every look, and no certainty.
const MAX_EVENTS: usize = 20_000;
/// With fewer requests than this, or from fewer seconds, the log shows no calm past.
const MIN_EVENTS: usize = 10;
const MIN_SECONDS: u32 = 20;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Calm {
    /// Some of the calm clients, in order, each with its requests.
    pub trails: Vec<(Client, Vec<Event>)>,
}

impl Calm {
    /// What `traffic` remembers from before `taint`, on its hosts.
    pub fn before(taint: &Taint, traffic: &Traffic) -> Self {
        if traffic.began.is_none_or(|began| began + MIN_SECONDS > taint.since) {
            return Self::default();
        }
        let past = traffic.past.trails.iter().map(|(client, trail)| (client, &trail[..]));
        let unbanned = traffic.roster.records.iter().filter(|(_, record)| record.group.is_none());
        let is_calm = |event: &&Event| event.time < taint.since && taint.scope.contains(event.host);
        let mut parts: Vec<(&Client, Vec<Event>)> = past
            .chain(unbanned.map(|(client, record)| (client, record.window())))
            .map(|(client, events)| (client, events.iter().filter(is_calm).copied().collect::<Vec<_>>()))
            .filter(|(_, events)| !events.is_empty())
            .collect();
        // The trail of a busy address spans only seconds, so it never grows old enough to be learned.
        let is_busy = |client| {
            let record = traffic.roster.records.get(client).filter(|record| record.group.is_none());
            record.is_some_and(|record| record.aged == 0 && !record.is_whole())
                && !traffic.past.trails.contains_key(client)
        };
        let drawn = traffic.samples.all().filter(|sample| is_calm(&&sample.event) && is_busy(&sample.client));
        parts.splice(..0, drawn.map(|sample| (&sample.client, vec![sample.event])));
        parts.sort_by_key(|&(client, _)| client);
        let requests: usize = parts.iter().map(|(_, events)| events.len()).sum();
        if requests < MIN_EVENTS {
            return Self::default();
        }
        let clients = parts.chunk_by(|a, b| a.0 == b.0).step_by(requests.div_ceil(MAX_EVENTS));
        let joined = |parts: &[(&Client, Vec<Event>)]| {
            (parts[0].0.clone(), parts.iter().flat_map(|(_, events)| events).copied().collect())
        };
        Self { trails: clients.map(joined).collect() }
    }

    pub fn is_empty(&self) -> bool {
        self.trails.is_empty()
    }

    pub fn events(&self) -> impl Iterator<Item = &[Event]> + Clone {
        self.trails.iter().map(|(_, events)| &events[..])
    }

    pub fn requests(&self) -> usize {
        self.events().map(<[Event]>::len).sum()
    }

    /// How many calm requests `client` is known to have sent.
    pub fn requests_of(&self, client: &Client) -> usize {
        self.trails.binary_search_by(|(other, _)| other.cmp(client)).map_or(0, |place| self.trails[place].1.len())
    }
}
