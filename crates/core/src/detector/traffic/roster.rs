//! The clients that were seen of late, each with its latest requests.

use ahash::RandomState;
use indexmap::IndexMap;

use super::event::Event;
use super::record::{Record, TRAIL};
use crate::Client;

/// Banned clients whose requests are kept, so that their botnet stays known when it falls silent.
pub const MAX_WITNESSES: usize = 512;
/// Requests kept of all clients together, for each client that the cap allows.
const EVENTS_PER_CLIENT: usize = 16;
/// The models are fitted on at most this many clients and requests, besides the witnesses.
const SAMPLE_CLIENTS: usize = 4000;
const SAMPLE_EVENTS: usize = 40_000;
/// A client seen once shows no habits, and a flood of them must not crowd the others out of a sample.
/// It is drawn as if it had sent this many requests.
const SEEN_ONCE: f32 = 0.05;
/// A snapshot holds about this many at most.
const SAVED_CLIENTS: usize = 20_000;
const SAVED_EVENTS: usize = 400_000;

/// A client in the sample, which stands for `weight` clients like it.
#[derive(Clone, Copy)]
pub struct Sampled {
    pub index: usize,
    pub weight: f32,
    pub is_witness: bool,
}

pub struct Roster {
    pub records: IndexMap<Client, Record, RandomState>,
    max_clients: usize,
    /// Room for events that has been allocated, which is what costs memory.
    reserved: usize,
    pub shed: u64,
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
        let record = self.records.entry(client).or_insert_with_key(|client| Record::new(event, client.rank(seed)));
        let seen_before = record.last_seen;
        if record.count(event) && (record.botnet.is_none() || record.witness) {
            let length = record.events.len();
            // When room is short, a trail that is long enough to judge stops growing.
            if length == TRAIL || (length == record.events.capacity() && length >= EVENTS_PER_CLIENT && is_tight) {
                record.events.remove(0);
                record.aged = record.aged.saturating_sub(1);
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

    /// Call after `records` has been changed directly.
    pub fn recount(&mut self) {
        self.reserved = self.records.values().map(|record| record.events.capacity()).sum();
    }

    /// Frees the requests of a banned client.
    pub fn dismiss(&mut self, index: usize) {
        let record = &mut self.records[index];
        self.reserved -= std::mem::take(&mut record.events).capacity();
        (record.witness, record.aged) = (false, 0);
    }

    pub fn remove(&mut self, client: &Client) {
        if let Some(record) = self.records.swap_remove(client) {
            self.reserved -= record.events.capacity();
        }
    }

    pub fn retain(&mut self, keep: impl FnMut(&Client, &mut Record) -> bool) {
        self.records.retain(keep);
        self.recount();
    }

    fn max_events(&self) -> usize {
        self.max_clients.saturating_mul(EVENTS_PER_CLIENT).max(2 * MAX_WITNESSES * TRAIL)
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
    /// it is chosen, so a botnet that matters is in any sample. It is drawn from those that are `wanted`.
    pub fn sample(&self, divisor: usize, wanted: impl Fn(&Record) -> bool) -> Vec<Sampled> {
        let (most_clients, most_events) = (SAMPLE_CLIENTS / divisor, SAMPLE_EVENTS / divisor);
        let size = |r: &Record| if r.requests == 1 { SEEN_ONCE } else { r.requests as f32 };
        let mut sample = Vec::new();
        let mut ranked = Vec::new();
        for (index, record) in self.records.values().enumerate() {
            if record.witness {
                sample.push(Sampled { index, weight: 1.0, is_witness: true });
            } else if !record.events.is_empty() && wanted(record) {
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
