//! The clients that were seen of late, each with its latest requests.

use std::borrow::Cow;

use ahash::RandomState;
use indexmap::IndexMap;
use indexmap::map::raw_entry_v1::RawEntryApiV1;
use serde::ser::SerializeStruct;
use serde::{Deserialize, Serialize, Serializer};

use super::event::Event;
use super::overflow::{Added, Overflow};
use super::record::{ClientRecord, Sender, TRAIL};
use crate::{Client, Request};

/// The most clients that may be pinned at once.
pub const MAX_PINNED: usize = 512;
/// Requests kept of all clients together, for each client that the cap allows.
const EVENTS_PER_CLIENT: usize = 16;
/// The models are fitted on at most this many clients and requests, besides the pinned ones.
const SAMPLE_CLIENTS: usize = 4000;
const SAMPLE_EVENTS: usize = 40_000;
/// A client seen once shows no habits, and a flood of them must not crowd the others out of a sample.
/// It is drawn as if it had sent this many requests.
const SEEN_ONCE: f32 = 0.05;
/// A snapshot holds about this many at most.
const SAVED_CLIENTS: usize = 20_000;
const SAVED_EVENTS: usize = 400_000;
/// Beyond this many records, a newcomer goes to the overflow table, unless its rank is low enough for a sample.
const MAIN_TABLE: usize = 400_000;
const SAMPLED_RANKS: u32 = u32::MAX / 16;
/// Fewer clients than this are in the processor's cache anyway.
const CACHED_CLIENTS: usize = 2000;

/// A client in the sample, which stands for `weight` clients like it.
#[derive(Clone, Copy)]
pub struct Sampled {
    pub index: usize,
    pub weight: f32,
    pub is_pinned: bool,
}

/// A client's place is its index in `records`, or lies after those if it is in the overflow table. It holds until the next
/// client is added or removed.
#[derive(Default, Deserialize)]
pub struct Roster {
    pub records: IndexMap<Client, ClientRecord, RandomState>,
    /// How many clients were dropped to make room.
    pub shed: u64,
    #[serde(skip)]
    overflow: Overflow,
    #[serde(skip)]
    pub caps: Caps,
    #[serde(skip)]
    seed: u64,
    /// Room for events that has been allocated, which is what costs memory.
    #[serde(skip)]
    reserved: usize,
}

#[derive(Default)]
pub struct Caps {
    pub main_table: usize,
    clients: usize,
}

/// Only a sample of a large roster is stored.
impl Serialize for Roster {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Roster", 2)?;
        fields.serialize_field("records", &self.saved().collect::<IndexMap<_, _>>())?;
        fields.serialize_field("shed", &self.shed)?;
        fields.end()
    }
}

impl Roster {
    pub fn new(max_clients: usize, seed: u64) -> Self {
        Self { caps: Caps { main_table: MAIN_TABLE, clients: max_clients.max(1000) }, seed, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.records.len() + self.overflow.len
    }

    /// Records `request` as `event`. It `is_new` if nobody had asked for its target of late, and `is_late` if the log's
    /// time has passed it.
    pub fn add(&mut self, request: &Request<'_>, event: Event, is_new: bool, is_late: bool) -> Sender {
        let client = &request.client;
        if self.len() >= self.caps.clients || self.reserved >= self.max_events() {
            self.shed();
        }
        if let Some(rank) = self.rank_in_overflow(client) {
            let may_enter = || self.records.len() >= self.caps.main_table && !self.records.contains_key(client);
            match self.overflow.add(client, rank, event, may_enter) {
                Added::Kept(sender) => return sender,
                Added::Refused(None) => {}
                Added::Refused(Some(record)) => {
                    self.reserved += record.events.capacity();
                    self.records.insert(client.clone(), record);
                }
            }
        }
        let is_tight = self.reserved >= self.max_events() / 4 * 3;
        let newcomer = || (client.clone(), ClientRecord::new(event, client.rank(self.seed)));
        let (_, record) = self.records.raw_entry_mut_v1().from_key(client).or_insert_with(newcomer);
        let seen_before = record.last_seen;
        let is_original = record.count(event);
        if is_original {
            record.count_details(request, event, is_new);
        }
        if is_original && (record.group.is_none() || record.is_pinned) {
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
        Sender { arrived: record.arrived, seen_before, group: record.group }
    }

    /// The rank of `client`, if it could be in the overflow table or go there.
    fn rank_in_overflow(&self, client: &Client) -> Option<u32> {
        let is_in_use = self.overflow.len > 0 || self.records.len() >= self.caps.main_table;
        is_in_use.then(|| client.rank(self.seed)).filter(|&rank| rank > SAMPLED_RANKS)
    }

    /// Every client has a place below this, though not every place has a client.
    pub fn places(&self) -> usize {
        self.records.len() + self.overflow.places()
    }

    pub fn at(&self, place: usize) -> Option<(&Client, Cow<'_, ClientRecord>)> {
        match place.checked_sub(self.records.len()) {
            None => self.records.get_index(place).map(|(client, record)| (client, Cow::Borrowed(record))),
            Some(place) => self.overflow.at(place, self.seed).map(|(client, record)| (client, Cow::Owned(record))),
        }
    }

    /// The place and the record of `client`.
    pub fn find(&self, client: &Client) -> Option<(usize, Cow<'_, ClientRecord>)> {
        let place = self.place_of(client)?;
        self.at(place).map(|(_, record)| (place, record))
    }

    pub fn place_of(&self, client: &Client) -> Option<usize> {
        let in_overflow = || Some(self.records.len() + self.overflow.place_of(client, self.rank_in_overflow(client)?)?);
        self.records.get_index_of(client).or_else(in_overflow)
    }

    pub fn get(&self, client: &Client) -> Option<Cow<'_, ClientRecord>> {
        self.find(client).map(|(_, record)| record)
    }

    /// Sets the client at `place` aside. Returns whether it is pinned, which one in the overflow table cannot be.
    pub fn set_aside(&mut self, place: usize, group: u32, should_pin: bool) -> bool {
        if let Some((_, record)) = self.records.get_index_mut(place) {
            (record.group, record.is_pinned) = (Some(group), should_pin);
            if !should_pin {
                self.unpin(place);
            }
            return should_pin;
        }
        let place = place - self.records.len();
        if let Some((_, record)) = self.overflow.at(place, self.seed) {
            self.overflow.set_aside(place, &record, group);
        }
        false
    }

    pub fn clear_news(&mut self) {
        self.records.values_mut().for_each(|record| record.has_news = false);
        self.overflow.clear_news();
    }

    pub fn sweep_overflow(&mut self, now: u32, memory: u32, is_open: impl Fn(u32) -> bool) {
        self.overflow.sweep(now, memory, is_open);
    }

    /// Brings the records of `clients` into the processor's cache. Misses that do not wait for one
    /// another overlap, so this costs far less than it saves.
    pub fn warm<'a>(&self, clients: impl Iterator<Item = &'a Client> + Clone) {
        if self.len() < CACHED_CLIENTS {
            return;
        }
        if self.overflow.len > 0 {
            self.overflow.warm(clients.clone().filter_map(|client| Some((client, self.rank_in_overflow(client)?))));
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
    pub fn saved(&self) -> impl Iterator<Item = (&Client, &ClientRecord)> {
        let share = (SAVED_CLIENTS as f64 / self.len() as f64).min(SAVED_EVENTS as f64 / self.reserved as f64);
        self.records
            .iter()
            .filter(move |(_, record)| record.is_pinned || f64::from(record.rank) <= share * f64::from(u32::MAX))
    }

    /// The clients of `stored`, with the caller's cap.
    pub fn restored(stored: Self, max_clients: usize, seed: u64) -> Self {
        let mut roster = Self { records: stored.records, shed: stored.shed, ..Self::new(max_clients, seed) };
        roster.recount();
        roster
    }

    fn recount(&mut self) {
        self.reserved = self.records.values().map(|record| record.events.capacity()).sum();
    }

    /// Frees the requests of a client that is set aside.
    pub fn unpin(&mut self, place: usize) {
        let Some((_, record)) = self.records.get_index_mut(place) else { return };
        self.reserved -= std::mem::take(&mut record.events).capacity();
        (record.is_pinned, record.aged) = (false, 0);
    }

    pub fn remove(&mut self, client: &Client) {
        if let Some(record) = self.records.swap_remove(client) {
            self.reserved -= record.events.capacity();
        } else if let Some(rank) = self.rank_in_overflow(client) {
            self.overflow.remove(client, rank);
        }
    }

    pub fn retain(&mut self, keep: impl FnMut(&Client, &mut ClientRecord) -> bool) {
        self.records.retain(keep);
        self.recount();
    }

    fn max_events(&self) -> usize {
        self.caps.clients.saturating_mul(EVENTS_PER_CLIENT).max(2 * MAX_PINNED * TRAIL)
    }

    /// Drops the least useful quarter: those with the fewest requests, and of those the longest silent.
    fn shed(&mut self) {
        let seed = self.seed;
        let order = |is_pinned, requests: usize, last_seen, rank| (is_pinned, requests.min(8) as u8, last_seen, rank);
        let worth = |record: &ClientRecord| order(record.is_pinned, record.events.len(), record.last_seen, record.rank);
        let packed_worth = |client: &Client, requests, last_seen| order(false, requests, last_seen, client.rank(seed));
        let mut worths: Vec<_> = self.records.values().map(worth).collect();
        worths.extend(self.overflow.activity().map(|(client, length, seen)| packed_worth(client, length, seen)));
        let quarter = worths.len() / 4;
        let (_, &mut bar, _) = worths.select_nth_unstable(quarter);
        drop(worths);
        let before = self.len();
        self.retain(|_, record| worth(record) > bar);
        self.overflow.shed(|client, length, seen| packed_worth(client, length, seen) > bar);
        self.shed += (before - self.len()) as u64;
    }

    /// The pinned clients, and a priority sample of those not set aside: the more a client sends, the likelier
    /// it is chosen, so a botnet that matters is in any sample. It is drawn from those that are `wanted`,
    /// and has all of those among the first `first_clients` that came.
    pub fn sample(&self, divisor: usize, first_clients: usize, wanted: impl Fn(&ClientRecord) -> bool) -> Vec<Sampled> {
        let (most_clients, most_events) = (SAMPLE_CLIENTS / divisor, SAMPLE_EVENTS / divisor);
        let size = |r: &ClientRecord| if r.requests == 1 { SEEN_ONCE } else { r.requests as f32 };
        let mut sample = Vec::new();
        let mut ranked = Vec::new();
        for (index, record) in self.records.values().enumerate() {
            let is_eligible = !record.events.is_empty() && wanted(record);
            if record.is_pinned || (is_eligible && index < first_clients) {
                sample.push(Sampled { index, weight: 1.0, is_pinned: record.is_pinned });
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
            Sampled { index: index as usize, weight: chance.min(1.0).recip(), is_pinned: false }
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
        let request = Request::new(0, client, b"GET", b"/");
        roster.add(&request, Event::new(&request, 0), false, false);
    }
    let first = |first_clients| roster.sample(1, first_clients, |_| true).iter().filter(|one| one.index < 100).count();
    assert!(first(0) < 20 && first(100) == 100);
}
