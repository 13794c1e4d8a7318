//! The account of one botnet, from its first ban until it falls silent.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::event::Event;
use super::group::Group;
use super::past::Past;
use super::portrait::Portrait;
use super::review::Review;
use super::roster::{Record, Roster};
use super::tally::{Commonest, Distinct, Names};
use super::timeline::Timeline;
use super::verdict::{Sign, Spared};
use crate::Client;
use crate::paper::{Counts, Indicators};

const TOP: usize = 10;

/// A botnet, described by its banned members.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Botnet {
    /// Counts from 1.
    pub id: u32,
    /// What gave it away.
    pub sign: Sign,
    /// When it arrived. Like the other times, in seconds since 1970.
    pub onset: i64,
    /// When its first member was banned.
    pub first_ban: i64,
    /// Its latest request.
    pub last_seen: i64,
    /// Whether it has been silent for long enough to count as gone.
    pub ended: bool,
    /// How many bans it drew.
    pub clients: u64,
    /// Its requests and distinct messages.
    pub counts: Counts,
    /// Its share of all requests from `onset` to `last_seen`.
    pub share: f64,
    /// The size of an evenly used dictionary that would repeat as often as its own last did.
    pub dictionary_size: f64,
    /// The evidence that a ban last needed.
    pub threshold: f32,
    /// How the latest test fared on the calm period, for all botnets of that moment together.
    pub collateral: Collateral,
    /// Its commonest methods and paths, with their requests. This is the attacker's text.
    pub targets: Vec<(String, u64)>,
    /// Its commonest user agents after a ban, with their requests. This is the attacker's text.
    pub agents: Vec<(String, u64)>,
    /// The IPv4 /16 and IPv6 /32 networks with the most members, and how many.
    pub networks: Vec<(String, u64)>,
    /// Its members' requests before their bans.
    pub before_ban: Timeline,
    /// Its members' requests after their bans: what a firewall would have stopped.
    pub after_ban: Timeline,
    /// It and the visitors, about when it was found.
    pub portrait: Portrait,
}

impl Botnet {
    /// The paper's indicators over its whole life.
    pub fn indicators(&self) -> Indicators {
        self.counts.indicators((self.last_seen - self.onset + 1).max(1) as f64)
    }
}

/// How many of the calm period's clients the same test would have banned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Collateral {
    /// Those that it would have banned.
    pub banned: u32,
    /// Those that it was tried on. 0 if the log has no calm period.
    pub clients: u32,
}

/// A heavy group that repeats like a botnet, but that honest clients could explain.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Doubt {
    /// When it arrived, in seconds since 1970.
    pub onset: i64,
    /// About how many clients it has.
    pub clients: u64,
    /// Its requests a second.
    pub rate: f64,
    /// Why nobody was banned.
    pub reason: Spared,
    /// Its commonest methods and paths. This is the clients' text.
    pub targets: Vec<String>,
}

/// The running account behind a [`Botnet`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Case {
    pub id: u32,
    pub sign: Sign,
    /// The paths of a swarm that is known by [`Sign::Refused`].
    pub script: Vec<u32>,
    pub onset: u32,
    pub earliest_arrival: u32,
    first_ban: u32,
    first_request: u32,
    pub last_seen: u32,
    clients: u64,
    requests: u64,
    distinct: Distinct,
    paths: Commonest<u32>,
    agents: Commonest<u32>,
    /// The first address of each network.
    networks: Commonest<IpAddr>,
    pub dictionary_size: f64,
    pub threshold: f32,
    collateral: Collateral,
    portrait: Portrait,
    /// The unbanned members that a new portrait needs.
    portrayed: usize,
    before_ban: Timeline,
    after_ban: Timeline,
}

impl Case {
    pub fn new(id: u32, sign: Sign, (onset, earliest_arrival): (u32, u32), now: u32) -> Self {
        Self { id, sign, onset, earliest_arrival, first_ban: now, first_request: onset, ..Self::default() }
    }

    pub fn update(&mut self, review: &Review, (k, group): (usize, &Group), roster: &Roster, past: &Past, now: u32) {
        // The first decisions still see the whole botnet, and a later one sees little but witnesses.
        let unbanned = group.members.iter().filter(|&&place| !review.sample[place].is_witness).count();
        if unbanned >= self.portrayed {
            (self.portrait, self.portrayed) = (Portrait::new(review, (k, group), roster, past, now), 2 * unbanned + 1);
        }
        (self.dictionary_size, self.threshold) = (group.dictionary_size, group.threshold);
        self.collateral = review.collateral;
    }

    /// The fingerprints whose names describe it.
    pub fn prints(&self) -> impl Iterator<Item = u32> {
        self.paths.top(TOP).into_iter().chain(self.agents.top(TOP)).map(|(print, _)| print)
    }

    /// Adds a newly banned client, with what it has sent.
    pub fn enrol(&mut self, client: &Client, record: &Record) {
        match client.network() {
            Some((IpAddr::V4(v4), _)) => self.networks.add(Ipv4Addr::from_bits(v4.to_bits() >> 16 << 16).into()),
            Some((IpAddr::V6(v6), _)) => self.networks.add(Ipv6Addr::from_bits(v6.to_bits() >> 96 << 96).into()),
            None => {}
        }
        self.clients += 1;
        self.first_request = self.first_request.min(record.first_seen);
        for &event in &record.events {
            self.count(event);
            self.before_ban.add(event.time, 1);
        }
        let forgotten = u64::from(record.requests).saturating_sub(record.events.len() as u64);
        if forgotten > 0 {
            self.requests += forgotten;
            self.before_ban.add(record.first_seen, forgotten);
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

    pub fn describe(&self, names: &Names, traffic: &Timeline, ended: bool) -> Botnet {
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
