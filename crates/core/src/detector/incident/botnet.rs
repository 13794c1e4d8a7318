//! One botnet, from its first ban until it falls silent.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ahash::AHashSet;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::Client;
use crate::detector::cohort::dictionary::{Group, KnownBotnet, Search};
use crate::detector::report::{Botnet, Portrait};
use crate::detector::terms::{Collateral, Sign};
use crate::detector::traffic::tally::{Commonest, Distinct};
use crate::detector::traffic::{CalmHistory, ClientRecord, Event, Names, Roster, SLOT_S, Timeline};
use crate::paper::Counts;

/// A botnet ends when its members have sent nothing for this many seconds, or in that time under this
/// share of what they used to: one stray member must not keep its incident open for ever.
const SILENCE_S: u32 = 600;
const TRICKLE_SHARE: f64 = 0.02;
const TOP: usize = 10;
const MAX_RELEASED: usize = 2_000_000;
/// Slots over which a banned client's earlier requests are spread, at most.
const MAX_SLOTS: u32 = 360;

/// The running counts behind a [`Botnet`].
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct OpenBotnet {
    pub id: u32,
    pub sign: Sign,
    pub onset: u32,
    pub earliest_arrival: u32,
    pub first_ban: u32,
    pub first_request: u32,
    pub last_seen: u32,
    pub clients: u64,
    /// Fingerprints of the members that were forgotten, so that one that is banned again counts once.
    #[serde(skip)]
    pub released: AHashSet<u32>,
    pub requests: u64,
    pub distinct: Distinct,
    pub paths: Commonest<u32>,
    pub agents: Commonest<u32>,
    /// The first address of each network.
    pub networks: Commonest<IpAddr>,
    pub dictionary_size: f64,
    pub threshold: f32,
    pub collateral: Collateral,
    pub portrait: Portrait,
    /// The unbanned members that a new portrait needs.
    pub portrayed: usize,
    pub before_ban: Timeline,
    pub after_ban: Timeline,
}

impl OpenBotnet {
    /// It has no number yet.
    pub fn new(sign: Sign, onset: u32, earliest_arrival: u32, now: u32) -> Self {
        Self {
            sign,
            onset,
            earliest_arrival,
            first_ban: now,
            first_request: onset,
            last_seen: onset,
            ..Self::default()
        }
    }

    pub fn known(&self) -> KnownBotnet {
        KnownBotnet { id: self.id, sign: self.sign, onset: self.onset, earliest_arrival: self.earliest_arrival }
    }

    pub fn is_over(&self, now: u32) -> bool {
        let usual = self.requests as f64 * f64::from(SILENCE_S)
            / f64::from(now.saturating_sub(self.first_request).max(SILENCE_S));
        let of_late = |sent: &Timeline| sent.between(now.saturating_sub(SILENCE_S), now);
        let is_trickle = ((of_late(&self.before_ban) + of_late(&self.after_ban)) as f64) < TRICKLE_SHARE * usual;
        self.last_seen.abs_diff(now) > SILENCE_S || is_trickle
    }

    pub fn update(
        &mut self,
        search: &Search,
        (k, group): (usize, &Group),
        roster: &Roster,
        past: &CalmHistory,
        now: u32,
    ) {
        // The first decisions still see the whole botnet, and a later one sees little but its pinned members.
        let unbanned = group.members.iter().filter(|&&place| !search.sample[place].is_pinned).count();
        if unbanned >= self.portrayed {
            (self.portrait, self.portrayed) = (Portrait::new(search, (k, group), roster, past, now), 2 * unbanned + 1);
        }
        self.portrait.refine(search, group);
        (self.dictionary_size, self.threshold) = (group.dictionary_size, group.threshold);
        self.collateral = search.collateral;
    }

    /// The fingerprints whose names describe it.
    pub fn prints(&self) -> impl Iterator<Item = u32> {
        self.paths.top(TOP).into_iter().chain(self.agents.top(TOP)).map(|(print, _)| print)
    }

    pub fn release(&mut self, client: &Client) {
        if self.released.len() < MAX_RELEASED {
            self.released.insert(client.rank(0));
        }
    }

    /// Counts `client` among the members. Returns whether it is a new one.
    pub fn admit(&mut self, client: &Client) -> bool {
        if !self.released.is_empty() && self.released.remove(&client.rank(0)) {
            return false;
        }
        match client.network() {
            Some((IpAddr::V4(v4), _)) => self.networks.add(Ipv4Addr::from_bits(v4.to_bits() >> 16 << 16).into()),
            Some((IpAddr::V6(v6), _)) => self.networks.add(Ipv6Addr::from_bits(v6.to_bits() >> 96 << 96).into()),
            None => {}
        }
        self.clients += 1;
        true
    }

    /// Adds what a newly banned client has sent.
    pub fn add_member(&mut self, record: &ClientRecord) {
        self.first_request = self.first_request.min(record.arrived);
        for &event in record.events_since(record.arrived) {
            self.count(event);
            self.before_ban.add(event.time, 1);
        }
        // The requests that its trail has lost are taken to be evenly spread.
        let kept = record.events_since(record.arrived);
        let sent = record.requests_since(record.arrived) * record.lines_per_request();
        let forgotten = (sent.round() as u64).saturating_sub(kept.len() as u64);
        let slots =
            kept.first().map_or(0, |oldest| oldest.time.saturating_sub(record.arrived) / SLOT_S).min(MAX_SLOTS) + 1;
        self.requests += forgotten;
        for slot in (0..slots).filter(|_| forgotten > 0) {
            let share = (forgotten + u64::from(slot)) / u64::from(slots);
            self.before_ban.add(record.arrived + slot * SLOT_S, share);
        }
    }

    /// Adds a request of a client that is already banned.
    pub fn add(&mut self, event: Event, agent: &[u8], names: &mut Names) {
        self.count(event);
        self.after_ban.add(event.time, 1);
        if let Some(weight) = self.sampled().filter(|_| !agent.is_empty()) {
            let print = xxh3_64(agent) as u32;
            names.note(print, &[agent]);
            self.agents.add_times(print, weight);
        }
    }

    pub fn report(&self, names: &Names, traffic: &Timeline, ended: bool) -> Botnet {
        let all = traffic.between(self.first_request, self.last_seen).max(self.requests).max(1);
        let network =
            |(first, count): (IpAddr, u64)| (format!("{first}/{}", if first.is_ipv4() { 16 } else { 32 }), count);
        Botnet {
            id: self.id,
            sign: self.sign,
            onset: self.first_request.into(),
            first_ban: self.first_ban.into(),
            last_seen: self.last_seen.into(),
            ended,
            clients: self.clients,
            counts: Counts { requests: self.requests, distinct: self.distinct.count().min(self.requests) },
            share: self.requests as f64 / all as f64,
            dictionary_size: self.dictionary_size,
            threshold: self.threshold,
            collateral: self.collateral,
            targets: names.of_commonest(&self.paths, TOP),
            agents: names.of_commonest(&self.agents, TOP),
            networks: self.networks.top(TOP).into_iter().map(network).collect(),
            before_ban: self.before_ban.clone(),
            after_ban: self.after_ban.clone(),
            portrait: self.portrait.clone(),
        }
    }

    fn count(&mut self, event: Event) {
        self.requests += 1;
        self.last_seen = self.last_seen.max(event.time);
        self.distinct.add(event.target);
        self.sampled().into_iter().for_each(|weight| self.paths.add_times(event.path, weight));
    }

    /// The requests that the latest one stands for among the commonest: a large botnet's are sampled.
    fn sampled(&self) -> Option<u64> {
        let weight = if self.requests < 100_000 { 1 } else { 13 };
        self.requests.is_multiple_of(weight).then_some(weight)
    }
}
