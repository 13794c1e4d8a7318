//! The clients of the present window, each with its latest requests.

use ahash::RandomState;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::event::Event;
use crate::Client;

/// Requests kept of one client. More would add cost and no certainty.
pub const TRAIL: usize = 64;
/// Requests kept of all clients together, for each client that the cap allows.
const EVENTS_PER_CLIENT: usize = 16;
/// The models are fitted on at most this many clients and requests, besides the witnesses.
const SAMPLE_CLIENTS: usize = 4000;
const SAMPLE_EVENTS: usize = 40_000;
/// A snapshot holds about this many at most.
const SAVED_CLIENTS: usize = 20_000;
const SAVED_EVENTS: usize = 400_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub events: Vec<Event>,
    pub first_seen: u32,
    pub last_seen: u32,
    /// Requests since `first_seen`, kept or not.
    pub requests: u32,
    /// Those of them that were left out as copies.
    echoes: u32,
    pub rank: u32,
    /// The botnet that it was banned as part of.
    pub botnet: Option<u32>,
    /// A banned client whose requests are kept, so that its botnet stays known when it falls silent.
    pub witness: bool,
    /// It has sent something since it was last judged.
    pub fresh: bool,
}

impl Record {
    /// Whether `event` copies one of the same second, and nearly all before it were copied too: the
    /// log has every line twice, or a bot sends everything twice to look like one that repeats itself.
    fn is_echo(&self, event: Event) -> bool {
        let same_second = || self.events.iter().rev().take_while(|other| other.time == event.time);
        let originals = self.requests - 1 - self.echoes;
        same_second().any(|other| other.target == event.target)
            && self.echoes < originals
            && originals - originals / 8 <= self.echoes + same_second().count() as u32
    }

    /// Its requests since `start`, extrapolated when its trail has overflowed.
    pub fn requests_since(&self, start: u32) -> f32 {
        let kept = self.events.iter().filter(|event| event.time >= start).count();
        if kept < self.events.len().max(EVENTS_PER_CLIENT) || kept as u32 + self.echoes >= self.requests {
            return kept as f32;
        }
        let span = |from: u32| (self.last_seen.saturating_sub(from) + 1) as f32;
        let estimate = kept as f32 * span(start.max(self.first_seen)) / span(self.events[0].time);
        estimate.min(self.requests as f32)
    }
}

/// A client in the sample, which stands for `weight` clients like it.
#[derive(Clone, Copy)]
pub struct Sampled {
    pub index: usize,
    pub weight: f32,
    pub is_witness: bool,
}

#[derive(Deserialize)]
pub struct Roster {
    pub records: IndexMap<Client, Record, RandomState>,
    #[serde(skip)]
    max_clients: usize,
    /// Room for events that has been allocated, which is what costs memory.
    #[serde(skip)]
    reserved: usize,
    pub shed: u64,
}

impl Serialize for Roster {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        (self.saved().collect::<Vec<_>>(), self.shed).serialize(to)
    }
}

impl Roster {
    pub fn new(max_clients: usize) -> Self {
        Self { records: IndexMap::default(), max_clients: max_clients.max(1000), reserved: 0, shed: 0 }
    }

    /// Records `event`. Returns the client's record, and when it was seen before.
    pub fn add(&mut self, client: Client, event: Event, seed: u64) -> (&Record, u32) {
        if self.records.len() >= self.max_clients || self.reserved >= self.max_events() {
            self.shed();
        }
        let is_tight = self.reserved >= self.max_events() / 4 * 3;
        let record = self.records.entry(client).or_insert_with_key(|client| Record {
            events: Vec::new(),
            first_seen: event.time,
            last_seen: event.time,
            requests: 0,
            echoes: 0,
            rank: client.rank(seed),
            botnet: None,
            witness: false,
            fresh: true,
        });
        let seen_before = record.last_seen;
        record.first_seen = record.first_seen.min(event.time);
        record.last_seen = record.last_seen.max(event.time);
        record.requests = record.requests.saturating_add(1);
        record.fresh = true;
        if seen_before == event.time && record.is_echo(event) {
            record.echoes += 1;
        } else if record.botnet.is_none() || record.witness {
            let length = record.events.len();
            // When room is short, a trail that is long enough to judge stops growing.
            if length == TRAIL || (length == record.events.capacity() && length >= EVENTS_PER_CLIENT && is_tight) {
                record.events.remove(0);
            }
            self.reserved -= record.events.capacity();
            record.events.push(event);
            self.reserved += record.events.capacity();
        }
        (record, seen_before)
    }

    /// Brings the records of `clients` into the processor's cache. Misses that do not wait for one
    /// another overlap, so this costs far less than it saves.
    pub fn warm<'a>(&self, clients: impl Iterator<Item = &'a Client>) {
        use indexmap::map::raw_entry_v1::RawEntryApiV1;
        if self.records.len() < 10_000 {
            return;
        }
        let hashes: Vec<u64> = clients.map(|client| self.records.hasher().hash_one(client)).collect();
        let found = hashes.iter().filter_map(|&hash| self.records.raw_entry_v1().index_from_hash(hash, |_| true));
        let found: Vec<usize> = found.collect();
        let touch = |&index: &usize| {
            self.records.get_index(index).map(|(client, record)| {
                (client.network().is_some(), record.last_seen, record.events.last().map(|event| event.time))
            })
        };
        found.iter().map(touch).for_each(|touched| _ = std::hint::black_box(touched));
    }

    /// The clients that go into a snapshot.
    pub fn saved(&self) -> impl Iterator<Item = (&Client, &Record)> {
        let share = (SAVED_CLIENTS as f64 / self.records.len() as f64).min(SAVED_EVENTS as f64 / self.reserved as f64);
        self.records
            .iter()
            .filter(move |(_, record)| record.witness || f64::from(record.rank) <= share * f64::from(u32::MAX))
    }

    /// Completes a roster that was read from a snapshot.
    pub fn reopen(&mut self, max_clients: usize) {
        self.max_clients = Self::new(max_clients).max_clients;
        self.retain(|_, _| true);
    }

    /// Frees the requests of a banned client.
    pub fn dismiss(&mut self, index: usize) {
        let record = &mut self.records[index];
        self.reserved -= std::mem::take(&mut record.events).capacity();
        record.witness = false;
    }

    pub fn remove(&mut self, client: &Client) {
        if let Some(record) = self.records.swap_remove(client) {
            self.reserved -= record.events.capacity();
        }
    }

    pub fn retain(&mut self, keep: impl FnMut(&Client, &mut Record) -> bool) {
        self.records.retain(keep);
        self.reserved = self.records.values().map(|record| record.events.capacity()).sum();
    }

    fn max_events(&self) -> usize {
        self.max_clients.saturating_mul(EVENTS_PER_CLIENT).max(2 * super::MAX_WITNESSES * TRAIL)
    }

    /// Drops the least useful quarter: those with the fewest requests, and of those the longest silent.
    fn shed(&mut self) {
        let worth = |r: &Record| (r.witness, r.events.len().min(8) as u8, r.last_seen, r.rank);
        let mut worths: Vec<_> = self.records.values().map(worth).collect();
        let quarter = worths.len() / 4;
        let (_, &mut bar, _) = worths.select_nth_unstable(quarter);
        drop(worths);
        let before = self.records.len();
        self.retain(|_, record| worth(record) > bar);
        self.shed += (before - self.records.len()) as u64;
    }

    /// The witnesses, and a priority sample of the unbanned: the more a client sends, the likelier
    /// it is chosen, so a botnet that matters is in any sample.
    pub fn sample(&self, divisor: usize) -> Vec<Sampled> {
        let (most_clients, most_events) = (SAMPLE_CLIENTS / divisor, SAMPLE_EVENTS / divisor);
        // A client seen once shows no habits, and a flood of them must not crowd the others out.
        let size = |r: &Record| if r.requests == 1 { 0.05 } else { r.requests as f32 };
        let mut sample = Vec::new();
        let mut ranked = Vec::new();
        for (index, record) in self.records.values().enumerate() {
            if record.witness {
                sample.push(Sampled { index, weight: 1.0, is_witness: true });
            } else if !record.events.is_empty() {
                let key = (record.rank as f32 + 1.0) / size(record);
                ranked.push((key.to_bits(), index as u32));
            }
        }
        if ranked.len() > most_clients {
            ranked.select_nth_unstable(most_clients);
            ranked.truncate(most_clients + 1);
        }
        ranked.sort_unstable();
        let mut events = 0;
        let fits = |&&(_, index): &&(u32, u32)| {
            events += self.records[index as usize].events.len();
            events <= most_events
        };
        let taken = ranked.iter().take(most_clients).take_while(fits).count();
        let bar = ranked.get(taken).map_or(f32::INFINITY, |&(key, _)| f32::from_bits(key));
        sample.extend(ranked[..taken].iter().map(|&(_, index)| {
            let chance = bar * size(&self.records[index as usize]) / u32::MAX as f32;
            Sampled { index: index as usize, weight: chance.min(1.0).recip(), is_witness: false }
        }));
        sample.sort_unstable_by_key(|sampled| sampled.index);
        sample
    }
}
