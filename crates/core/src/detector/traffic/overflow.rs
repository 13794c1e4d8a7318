//! Packed records of the clients that no sample would draw, for floods from millions of addresses.
//!
//! One takes a quarter of a [`ClientRecord`]'s memory, and unpacks into the same record. It holds only a few requests, so a
//! client that sends more moves to the roster's main table.

use ahash::RandomState;
use indexmap::map::raw_entry_v1::RawEntryApiV1;
use indexmap::{IndexMap, IndexSet};

use super::WINDOW_S;
use super::event::Event;
use super::record::{ClientRecord, Sender};
use crate::Client;

/// Requests in a packed record. Nine bots in ten are banned by then.
const STEPS: usize = 9;
/// A step has this many bits for its seconds since the first, and the rest for its message's number.
const SECOND_BITS: u32 = 12;
const MAX_MESSAGES: usize = 1 << 18;
/// Records are spread over this many tables, since a table that grows needs its memory twice for a moment.
const SHARDS: usize = 16;

enum Packed {
    Tracked(Trail),
    SetAside { group: u32, arrived: u32, last_seen: u32 },
}

/// Its fields are as in [`ClientRecord`].
#[derive(Default)]
struct Trail {
    first_seen: u32,
    steps: [u32; STEPS],
    length: u8,
    aged: u8,
    has_news: bool,
}

impl Trail {
    fn steps(&self) -> &[u32] {
        &self.steps[..usize::from(self.length)]
    }

    fn time(&self, step: u32) -> u32 {
        self.first_seen + step % (1 << SECOND_BITS)
    }

    fn last_seen(&self) -> u32 {
        self.time(self.steps().last().copied().unwrap_or(0))
    }
}

pub enum Added {
    Kept(Sender),
    /// The request must go to the main table, after the client's earlier ones if it had any here.
    Refused(Option<ClientRecord>),
}

type Shard = IndexMap<Client, Packed, RandomState>;

#[derive(Default)]
pub struct Overflow {
    shards: [Shard; SHARDS],
    /// Events with no time, each with a number.
    messages: IndexSet<Event, RandomState>,
    pub len: usize,
    /// The length of the longest shard.
    width: usize,
}

impl Overflow {
    fn shard(&self, rank: u32) -> &Shard {
        &self.shards[rank as usize % SHARDS]
    }

    /// As [`super::Roster::warm`], for clients with their ranks.
    pub fn warm<'a>(&self, clients: impl Iterator<Item = (&'a Client, u32)>) {
        let sharded = clients.map(|(client, rank)| (self.shard(rank), client));
        let hashed: Vec<_> = sharded.map(|(shard, client)| (shard, shard.hasher().hash_one(client))).collect();
        let found: Vec<_> =
            hashed.iter().filter_map(|&(shard, hash)| shard.raw_entry_v1().from_hash(hash, |_| true)).collect();
        for (client, packed) in found {
            std::hint::black_box((client.network().is_some(), packed.activity()));
        }
    }

    /// Notes `event`. A new client is taken only if it `may_enter`.
    pub fn add(&mut self, client: &Client, rank: u32, event: Event, may_enter: impl FnOnce() -> bool) -> Added {
        let Self { shards, messages, .. } = self;
        let shard = &mut shards[rank as usize % SHARDS];
        let Some(packed) = shard.get_mut(client) else {
            let mut trail = Trail { first_seen: event.time, ..Trail::default() };
            let Some(sender) = may_enter().then(|| append(&mut trail, event, messages)).flatten() else {
                return Added::Refused(None);
            };
            shard.insert(client.clone(), Packed::Tracked(trail));
            (self.len, self.width) = (self.len + 1, self.width.max(shard.len()));
            return Added::Kept(sender);
        };
        let sender = match packed {
            Packed::Tracked(trail) => append(trail, event, messages),
            Packed::SetAside { group, arrived, last_seen } => {
                let seen_before = std::mem::replace(last_seen, event.time.max(*last_seen));
                Some(Sender { arrived: *arrived, seen_before, group: Some(*group) })
            }
        };
        sender.map(Added::Kept).unwrap_or_else(|| Added::Refused(self.remove(client, rank)))
    }

    pub fn remove(&mut self, client: &Client, rank: u32) -> Option<ClientRecord> {
        let packed = self.shards[rank as usize % SHARDS].swap_remove(client)?;
        self.len -= 1;
        Some(unpack(&packed, rank, &self.messages))
    }

    /// Every client has a place below this, though not every place has a client.
    pub fn places(&self) -> usize {
        SHARDS * self.width
    }

    pub fn place_of(&self, client: &Client, rank: u32) -> Option<usize> {
        Some(rank as usize % SHARDS * self.width + self.shard(rank).get_index_of(client)?)
    }

    pub fn at(&self, place: usize, seed: u64) -> Option<(&Client, ClientRecord)> {
        let (client, packed) = self.shards.get(place.checked_div(self.width)?)?.get_index(place % self.width)?;
        Some((client, unpack(packed, client.rank(seed), &self.messages)))
    }

    /// Drops the requests of `record`, which was unpacked from `place`.
    pub fn set_aside(&mut self, place: usize, record: &ClientRecord, group: u32) {
        self.shards[place / self.width][place % self.width] =
            Packed::SetAside { group, arrived: record.arrived, last_seen: record.last_seen };
    }

    pub fn clear_news(&mut self) {
        self.trails().for_each(|trail| trail.has_news = false);
    }

    /// Each client, with its number of requests that are kept and the time of its last.
    pub fn activity(&self) -> impl Iterator<Item = (&Client, usize, u32)> {
        self.shards.iter().flatten().map(|(client, packed)| {
            let (length, last_seen) = packed.activity();
            (client, length, last_seen)
        })
    }

    /// Keeps the clients whose [`Self::activity`] passes `keep`.
    pub fn shed(&mut self, keep: impl Fn(&Client, usize, u32) -> bool) {
        self.retain(|client, packed| {
            let (length, last_seen) = packed.activity();
            keep(client, length, last_seen)
        });
    }

    /// Moves the window on to `now`, and forgets those who have been silent for `memory` seconds.
    pub fn sweep(&mut self, now: u32, memory: u32, is_open: impl Fn(u32) -> bool) {
        self.retain(|_, packed| match packed {
            Packed::SetAside { group, .. } => is_open(*group),
            Packed::Tracked(trail) => {
                let is_old = |step: &&u32| trail.time(**step).abs_diff(now) > WINDOW_S;
                trail.aged = trail.steps().iter().take_while(is_old).count() as u8;
                trail.last_seen().abs_diff(now) <= memory
            }
        });
        if self.messages.len() > MAX_MESSAGES / 2 {
            self.drop_unused_messages();
        }
    }

    fn drop_unused_messages(&mut self) {
        let (old, mut used) = (std::mem::take(&mut self.messages), IndexSet::default());
        for step in self.trails().flat_map(|trail| &mut trail.steps[..usize::from(trail.length)]) {
            let (number, _) = used.insert_full(old[(*step >> SECOND_BITS) as usize]);
            *step = ((number as u32) << SECOND_BITS) + *step % (1 << SECOND_BITS);
        }
        self.messages = used;
    }

    fn retain(&mut self, mut keep: impl FnMut(&Client, &mut Packed) -> bool) {
        self.shards.iter_mut().for_each(|shard| shard.retain(&mut keep));
        let lengths = || self.shards.iter().map(|shard| shard.len());
        (self.len, self.width) = (lengths().sum(), lengths().max().unwrap_or(0));
        if self.len == 0 {
            *self = Self::default();
        }
    }

    fn trails(&mut self) -> impl Iterator<Item = &mut Trail> {
        let all = self.shards.iter_mut().flat_map(Shard::values_mut);
        all.filter_map(|packed| if let Packed::Tracked(trail) = packed { Some(trail) } else { None })
    }
}

impl Packed {
    fn activity(&self) -> (usize, u32) {
        match self {
            Self::Tracked(trail) => (trail.steps().len(), trail.last_seen()),
            Self::SetAside { last_seen, .. } => (0, *last_seen),
        }
    }
}

/// `None` if `trail` cannot hold `event`: it is full, or the request is late, or follows a long silence.
fn append(trail: &mut Trail, event: Event, messages: &mut IndexSet<Event, RandomState>) -> Option<Sender> {
    let (seen_before, length) = (trail.last_seen(), usize::from(trail.length));
    if length == STEPS || !(seen_before..=seen_before + WINDOW_S).contains(&event.time) {
        return None;
    }
    let message = Event { time: 0, ..event };
    let number = if messages.len() < MAX_MESSAGES {
        messages.insert_full(message).0
    } else {
        messages.get_index_of(&message)?
    };
    const { assert!(STEPS as u32 * WINDOW_S < 1 << SECOND_BITS && MAX_MESSAGES.ilog2() + SECOND_BITS <= u32::BITS) };
    trail.steps[length] = ((number as u32) << SECOND_BITS) + (event.time - trail.first_seen);
    (trail.length, trail.has_news) = (trail.length + 1, true);
    Some(Sender { arrived: trail.first_seen, seen_before, group: None })
}

fn unpack(packed: &Packed, rank: u32, messages: &IndexSet<Event, RandomState>) -> ClientRecord {
    let trail = match *packed {
        Packed::Tracked(ref trail) => trail,
        Packed::SetAside { group, arrived, last_seen } => {
            return ClientRecord {
                group: Some(group),
                first_seen: arrived,
                arrived,
                last_seen,
                rank,
                ..ClientRecord::default()
            };
        }
    };
    let event = |&step: &u32| Event { time: trail.time(step), ..messages[(step >> SECOND_BITS) as usize] };
    let mut record = ClientRecord::new(event(&trail.steps[0]), rank);
    record.events.reserve_exact(trail.steps().len());
    for (place, event) in trail.steps().iter().map(event).enumerate() {
        if record.count(event) {
            record.events.push(event);
            record.aged += u8::from(place < usize::from(trail.aged));
        }
    }
    ClientRecord { has_news: trail.has_news, ..record }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    fn client(number: u32) -> Client {
        Client::address(std::net::Ipv4Addr::from_bits(0xc612_0000 + number).into(), 64)
    }

    #[test]
    fn a_roster_with_an_overflow_has_the_same_records() {
        let [mut plain, mut small] = [(); 2].map(|()| super::super::Roster::new(10_000, 1));
        small.caps.main_table = 10;
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for step in 0..20_000 {
            let (client, is_late) = (client(rng.random_range(0..3000)), rng.random_ratio(1, 50));
            let time = 1000 + step / 40 - if is_late { 30 } else { 0 };
            let event = Event { time, target: rng.random_range(0..20), path: 1, place: 2, kind: 3, host: 4 };
            for _ in 0..rng.random_range(1..3) {
                let request = crate::Request::new(time.into(), client.clone(), b"GET", b"/");
                let [one, other] = [&mut plain, &mut small].map(|roster| roster.add(&request, event, false, is_late));
                assert_eq!((one.arrived, one.seen_before), (other.arrived, other.seen_before));
                assert_eq!(format!("{:?}", plain.get(&client)), format!("{:?}", small.get(&client)));
            }
        }
        assert!(small.len() == plain.len() && small.records.len() < small.len() - 300);
    }

    #[test]
    fn records_outlast_a_full_table_of_messages() {
        let (mut overflow, event) =
            (Overflow::default(), |time, target| Event { time, target, path: 0, place: 0, kind: 0, host: 0 });
        let last = MAX_MESSAGES as u32 - 1;
        for number in 0..=last {
            overflow.add(&client(number), number, event(if number == last { 400 } else { 0 }, number), || true);
        }
        assert!(matches!(overflow.add(&client(last + 1), 0, event(400, last + 1), || true), Added::Refused(None)));
        overflow.sweep(420, WINDOW_S, |_| true);
        assert!(matches!(overflow.add(&client(last), last, event(410, last + 1), || true), Added::Kept(_)));
        assert_eq!(overflow.remove(&client(last), last).unwrap().events, [event(400, last), event(410, last + 1)]);
    }
}
