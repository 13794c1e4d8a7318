//! The clients that were seen of late, each with its latest requests.

use std::borrow::Cow;

use ahash::RandomState;
use indexmap::IndexMap;
use indexmap::map::raw_entry_v1::RawEntryApiV1;

use super::annex::{Annex, Filed};
use super::event::Event;
use super::record::{Record, Sender, TRAIL};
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
/// Beyond this many records, a newcomer gets only a brief in the annex, unless its rank is low enough for a sample.
const ROOM: usize = 400_000;
const SAMPLED_RANKS: u32 = u32::MAX / 16;
/// Fewer clients than this are in the processor's cache anyway.
const CACHED_CLIENTS: usize = 10_000;

/// A client in the sample, which stands for `weight` clients like it.
#[derive(Clone, Copy)]
pub struct Sampled {
    pub index: usize,
    pub weight: f32,
    pub is_witness: bool,
}

/// A client's place is its index in `records`, or lies after those if it is in the annex. It holds until the next
/// client is added or removed.
pub struct Roster {
    pub records: IndexMap<Client, Record, RandomState>,
    annex: Annex,
    /// [`ROOM`], but for tests.
    pub room: usize,
    max_clients: usize,
    seed: u64,
    /// Room for events that has been allocated, which is what costs memory.
    reserved: usize,
    pub shed: u64,
}

impl Roster {
    pub fn new(max_clients: usize, seed: u64) -> Self {
        let (records, annex) = Default::default();
        Self { records, annex, room: ROOM, max_clients: max_clients.max(1000), seed, reserved: 0, shed: 0 }
    }

    pub fn len(&self) -> usize {
        self.records.len() + self.annex.len
    }

    /// Records `event`, which `is_late` if the log's time has passed it.
    pub fn add(&mut self, client: &Client, event: Event, is_late: bool) -> Sender {
        if self.len() >= self.max_clients || self.reserved >= self.max_events() {
            self.shed();
        }
        if let Some(rank) = self.rank_in_annex(client) {
            let may_enter = || self.records.len() >= self.room && !self.records.contains_key(client);
            match self.annex.add(client, rank, event, may_enter) {
                Filed::Kept(sender) => return sender,
                Filed::Refused(None) => {}
                Filed::Refused(Some(record)) => {
                    self.reserved += record.events.capacity();
                    self.records.insert(client.clone(), record);
                }
            }
        }
        let is_tight = self.reserved >= self.max_events() / 4 * 3;
        let newcomer = || (client.clone(), Record::new(event, client.rank(self.seed)));
        let (_, record) = self.records.raw_entry_mut_v1().from_key(client).or_insert_with(newcomer);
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
            // The evidence reads a trail in order of time, and a slow request is logged after those that followed it.
            if is_late && event.time < seen_before {
                record.events[usize::from(record.aged)..].sort_by_key(|event| event.time);
            }
        }
        Sender { arrived: record.arrived, seen_before, botnet: record.botnet }
    }

    /// The rank of `client`, if it could be in the annex or go there.
    fn rank_in_annex(&self, client: &Client) -> Option<u32> {
        let is_in_use = self.annex.len > 0 || self.records.len() >= self.room;
        is_in_use.then(|| client.rank(self.seed)).filter(|&rank| rank > SAMPLED_RANKS)
    }

    /// Every client has a place below this, though not every place has a client.
    pub fn places(&self) -> usize {
        self.records.len() + self.annex.places()
    }

    pub fn at(&self, place: usize) -> Option<(&Client, Cow<'_, Record>)> {
        match place.checked_sub(self.records.len()) {
            None => self.records.get_index(place).map(|(client, record)| (client, Cow::Borrowed(record))),
            Some(place) => self.annex.at(place, self.seed).map(|(client, record)| (client, Cow::Owned(record))),
        }
    }

    /// The place and the record of `client`.
    pub fn find(&self, client: &Client) -> Option<(usize, Cow<'_, Record>)> {
        let in_annex = || Some(self.records.len() + self.annex.place_of(client, self.rank_in_annex(client)?)?);
        let place = self.records.get_index_of(client).or_else(in_annex)?;
        self.at(place).map(|(_, record)| (place, record))
    }

    pub fn get(&self, client: &Client) -> Option<Cow<'_, Record>> {
        self.find(client).map(|(_, record)| record)
    }

    /// Lets `change` ban or suspect the client at `place`.
    pub fn hold(&mut self, place: usize, change: impl FnOnce(&Client, &mut Record)) {
        let Some(place) = place.checked_sub(self.records.len()) else {
            return self.records.get_index_mut(place).map_or((), |(client, record)| change(client, record));
        };
        if let Some((client, mut record)) = self.annex.at(place, self.seed) {
            change(client, &mut record);
            self.annex.hold(place, &record);
        }
    }

    /// No client has sent anything since it was last judged for a ban.
    pub fn mark_judged(&mut self) {
        self.records.values_mut().for_each(|record| record.fresh = false);
        self.annex.mark_judged();
    }

    pub fn lift_suspicions(&mut self) {
        self.records.values_mut().for_each(|record| record.suspect_until = 0);
        self.annex.lift_suspicions();
    }

    pub fn sweep_annex(&mut self, now: u32, memory: u32, is_open: impl Fn(u32) -> bool) {
        self.annex.sweep(now, memory, is_open);
    }

    /// Brings the records of `clients` into the processor's cache. Misses that do not wait for one
    /// another overlap, so this costs far less than it saves.
    pub fn warm<'a>(&self, clients: impl Iterator<Item = &'a Client> + Clone) {
        if self.len() < CACHED_CLIENTS {
            return;
        }
        if self.annex.len > 0 {
            self.annex.warm(clients.clone().filter_map(|client| Some((client, self.rank_in_annex(client)?))));
        }
        let hashes: Vec<u64> = clients.map(|client| self.records.hasher().hash_one(client)).collect();
        let mut found = Vec::with_capacity(hashes.len());
        found.extend(hashes.iter().filter_map(|&hash| self.records.raw_entry_v1().index_from_hash(hash, |_| true)));
        for (client, record) in found.into_iter().filter_map(|index| self.records.get_index(index)) {
            let last = record.events.last().map(|event| event.time);
            std::hint::black_box((client.network().is_some(), record.last_seen, last));
        }
    }

    /// The clients that go into a snapshot.
    pub fn saved(&self) -> impl Iterator<Item = (&Client, &Record)> {
        let share = (SAVED_CLIENTS as f64 / self.len() as f64).min(SAVED_EVENTS as f64 / self.reserved as f64);
        self.records
            .iter()
            .filter(move |(_, record)| record.witness || f64::from(record.rank) <= share * f64::from(u32::MAX))
    }

    /// Call after `records` has been changed directly.
    pub fn recount(&mut self) {
        self.reserved = self.records.values().map(|record| record.events.capacity()).sum();
    }

    /// Frees the requests of a banned client.
    pub fn dismiss(&mut self, place: usize) {
        let Some((_, record)) = self.records.get_index_mut(place) else { return };
        self.reserved -= std::mem::take(&mut record.events).capacity();
        (record.witness, record.aged) = (false, 0);
    }

    pub fn remove(&mut self, client: &Client) {
        if let Some(record) = self.records.swap_remove(client) {
            self.reserved -= record.events.capacity();
        } else if let Some(rank) = self.rank_in_annex(client) {
            self.annex.remove(client, rank);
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
        let seed = self.seed;
        let brief_worth = |client: &Client, length: usize, seen| (false, length.min(8) as u8, seen, client.rank(seed));
        let mut worths: Vec<_> = self.records.values().map(worth).collect();
        worths.extend(self.annex.activity().map(|(client, length, seen)| brief_worth(client, length, seen)));
        let quarter = worths.len() / 4;
        let (_, &mut bar, _) = worths.select_nth_unstable(quarter);
        drop(worths);
        let before = self.len();
        self.retain(|_, record| worth(record) > bar);
        self.annex.shed(|client, length, seen| brief_worth(client, length, seen) > bar);
        self.shed += (before - self.len()) as u64;
    }

    /// The witnesses, and a priority sample of the unbanned: the more a client sends, the likelier
    /// it is chosen, so a botnet that matters is in any sample. It is drawn from those that are `wanted`,
    /// and has all of those among the first `elders` that came.
    pub fn sample(&self, divisor: usize, elders: usize, wanted: impl Fn(&Record) -> bool) -> Vec<Sampled> {
        let (most_clients, most_events) = (SAMPLE_CLIENTS / divisor, SAMPLE_EVENTS / divisor);
        let size = |r: &Record| if r.requests == 1 { SEEN_ONCE } else { r.requests as f32 };
        let mut sample = Vec::new();
        let mut ranked = Vec::new();
        for (index, record) in self.records.values().enumerate() {
            let is_eligible = !record.events.is_empty() && wanted(record);
            if record.witness || (is_eligible && index < elders) {
                sample.push(Sampled { index, weight: 1.0, is_witness: record.witness });
            } else if is_eligible {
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

#[test]
fn the_first_comers_are_in_a_sample_only_if_they_are_asked_for() {
    let mut roster = Roster::new(1_000_000, 0);
    for number in 0..100_000 {
        let client = Client::address(std::net::Ipv4Addr::from_bits(number).into(), 64);
        roster.add(&client, Event { time: 0, target: 0, path: 0, place: 0, kind: 0, host: 0 }, false);
    }
    let first = |elders| roster.sample(1, elders, |_| true).iter().filter(|one| one.index < 100).count();
    assert!(first(0) < 20 && first(100) == 100);
}
