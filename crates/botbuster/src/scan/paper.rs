//! Runs the published algorithm on consecutive windows of a log.

use ahash::{AHashSet, RandomState};
use anyhow::{Context, Result, ensure};
use botbuster_core::Client;
use botbuster_core::detector::Request;
use botbuster_core::paper::{self, Counts, Indicators, MAX_CLIENTS};
use indexmap::IndexMap;

use super::records::Record;
use crate::text::{grouped, moment};

const MAX_REQUESTS: u64 = 20_000_000;
const ADVICE: &str = "use a shorter --window, or the default method";

/// The botnet of one window.
pub struct Set {
    pub clients: u64,
    pub at: i64,
    pub indicators: Indicators,
}

/// One client in one window.
struct Sender {
    first_seen: i64,
    messages: Vec<u128>,
}

pub struct Windows {
    epsilon: f64,
    length: i64,
    /// The start of the present window, and the latest time in it.
    bounds: Option<(i64, i64)>,
    /// The first request past the window's end, until the next one shows that its time is real.
    straggler: Option<(i64, Client, u128)>,
    clients: IndexMap<Client, Sender, RandomState>,
    requests: u64,
    groups: u32,
    pub largest: Option<Set>,
}

impl Windows {
    pub fn new(epsilon: f64, length: i64) -> Self {
        let clients = IndexMap::default();
        Self { epsilon, length, bounds: None, straggler: None, clients, requests: 0, groups: 0, largest: None }
    }

    /// Takes the next request, or `None` at the end of the log. Returns the bans of any window that ended.
    pub fn step(&mut self, request: Option<Request<'_>>) -> Result<Vec<Record>> {
        let mut bans = Vec::new();
        if let Some((time, client, message)) = self.straggler.take() {
            let next = request.as_ref().map_or(time, |next| next.time);
            let absurd = next + self.length.max(3600) < time;
            match self.bounds {
                Some((start, _)) if !absurd => {
                    bans = self.close(start + self.length)?;
                    self.bounds = Some((time - (time - start).rem_euclid(self.length), time));
                }
                Some(_) => {}
                None => self.bounds = Some(if absurd { (next, next) } else { (time, time) }),
            }
            self.add(self.bounds.map_or(time, |(_, latest)| latest), client, message)?;
        }
        match (request, self.bounds) {
            (Some(request), bounds) => {
                let message = xxhash_rust::xxh3::xxh3_128(&[request.method, b" ", request.target].concat());
                if bounds.is_some_and(|(start, _)| request.time < start + self.length) {
                    self.add(request.time, request.client, message)?;
                } else {
                    self.straggler = Some((request.time, request.client, message));
                }
            }
            (None, Some((_, latest))) => bans.extend(self.close(latest)?),
            (None, None) => {}
        }
        Ok(bans)
    }

    fn add(&mut self, time: i64, client: Client, message: u128) -> Result<()> {
        self.bounds = self.bounds.map(|(start, latest)| (start, latest.max(time)));
        self.clients.entry(client).or_insert(Sender { first_seen: time, messages: Vec::new() }).messages.push(message);
        self.requests += 1;
        ensure!(
            self.clients.len() <= MAX_CLIENTS && self.requests <= MAX_REQUESTS,
            "the window around {} has more than {} clients or {} requests, which --method paper cannot finish: {ADVICE}",
            moment(time),
            grouped(MAX_CLIENTS as u64),
            grouped(MAX_REQUESTS),
        );
        Ok(())
    }

    fn close(&mut self, at: i64) -> Result<Vec<Record>> {
        self.requests = 0;
        let split = |(client, Sender { first_seen, messages })| ((client, first_seen), messages);
        let (clients, sent): (Vec<(Client, i64)>, Vec<Vec<u128>>) = self.clients.drain(..).map(split).unzip();
        let botnet = paper::botbuster(&sent, self.epsilon)
            .with_context(|| format!("the window that ends at {} is too large ({ADVICE})", moment(at)))?;
        self.groups += u32::from(!botnet.is_empty());
        if botnet.len() as u64 > self.largest.as_ref().map_or(0, |set| set.clients) {
            let messages = || botnet.iter().flat_map(|&index| &sent[index]);
            let counts = Counts {
                requests: messages().count() as u64,
                distinct: messages().collect::<AHashSet<_>>().len() as u64,
            };
            let seconds = self.bounds.map_or(1, |(start, _)| (at - start).max(1));
            self.largest =
                Some(Set { clients: botnet.len() as u64, at, indicators: counts.indicators(seconds as f64) });
        }
        let record = |index: usize| {
            let (client, first_seen) = clients[index].clone();
            Record { client, at, group: self.groups, evidence: None, requests: sent[index].len() as u64, first_seen }
        };
        Ok(botnet.into_iter().map(record).collect())
    }
}
