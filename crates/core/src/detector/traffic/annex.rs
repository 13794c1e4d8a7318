//! Brief records of the clients that no sample would draw, for floods from millions of addresses.
//!
//! A brief takes a quarter of a [`Record`]'s memory and unfolds into the same record. It holds only a few requests,
//! and a client that sends more moves to the roster proper.

use ahash::RandomState;
use indexmap::IndexSet;

use super::WINDOW_S;
use super::event::Event;
use super::record::{Record, Sender};
use super::shelf::Shelf;
use crate::Client;

/// Requests in a brief. Nine bots in ten are banned by then.
const STEPS: usize = 9;
/// A step has this many bits for its seconds since the first, and the rest for its message's number.
const SECOND_BITS: u32 = 12;
const MAX_MESSAGES: usize = 1 << 18;
/// Briefs are kept in this many tables, since one that grows needs its memory twice for a moment.
const SHELVES: usize = 16;

enum Brief {
    Free(Trail),
    Banned { botnet: u32, arrived: u32, last_seen: u32 },
}

/// Its fields are as in [`Record`].
#[derive(Default)]
struct Trail {
    first_seen: u32,
    suspect_until: u32,
    steps: [u32; STEPS],
    length: u8,
    aged: u8,
    fresh: bool,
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

pub enum Filed {
    Kept(Sender),
    /// The request must go to the roster proper, after the client's earlier ones if it had a brief.
    Refused(Option<Record>),
}

#[derive(Default)]
pub struct Annex {
    shelves: [Shelf<Brief>; SHELVES],
    /// Events with no time, each with a number.
    messages: IndexSet<Event, RandomState>,
    pub len: usize,
    /// No shelf is longer.
    width: usize,
}

impl Annex {
    fn shelf(&self, rank: u32) -> &Shelf<Brief> {
        &self.shelves[rank as usize % SHELVES]
    }

    /// As [`super::Roster::warm`], for clients with their ranks.
    pub fn warm<'a>(&self, clients: impl Iterator<Item = (&'a Client, u32)>) {
        let shelved = clients.map(|(client, rank)| (self.shelf(rank), client));
        let hashed: Vec<_> = shelved.map(|(shelf, client)| (shelf, shelf.hash(client))).collect();
        let found: Vec<_> =
            hashed.iter().filter_map(|&(shelf, hash)| shelf.entries().get(shelf.guess(hash)?)).collect();
        for (client, brief) in found {
            std::hint::black_box((client.network().is_some(), brief.activity()));
        }
    }

    /// Notes `event`. A client that has no brief gets one if it `may_enter`.
    pub fn add(&mut self, client: &Client, rank: u32, event: Event, may_enter: impl FnOnce() -> bool) -> Filed {
        let Self { shelves, messages, .. } = self;
        let shelf = &mut shelves[rank as usize % SHELVES];
        let Some(place) = shelf.place_of(client) else {
            let mut trail = Trail { first_seen: event.time, ..Trail::default() };
            let Some(sender) = may_enter().then(|| append(&mut trail, event, messages)).flatten() else {
                return Filed::Refused(None);
            };
            shelf.push(client.clone(), Brief::Free(trail));
            (self.len, self.width) = (self.len + 1, self.width.max(shelf.entries().len()));
            return Filed::Kept(sender);
        };
        let sender = match shelf.value_mut(place) {
            Brief::Free(trail) => append(trail, event, messages),
            Brief::Banned { botnet, arrived, last_seen } => {
                let seen_before = std::mem::replace(last_seen, event.time.max(*last_seen));
                Some(Sender { arrived: *arrived, seen_before, botnet: Some(*botnet) })
            }
        };
        sender.map(Filed::Kept).unwrap_or_else(|| Filed::Refused(self.remove(client, rank)))
    }

    pub fn remove(&mut self, client: &Client, rank: u32) -> Option<Record> {
        let brief = self.shelves[rank as usize % SHELVES].swap_remove(client)?;
        self.len -= 1;
        Some(unfold(&brief, rank, &self.messages))
    }

    /// Every brief has a place below this, though not every place has a brief.
    pub fn places(&self) -> usize {
        SHELVES * self.width
    }

    pub fn place_of(&self, client: &Client, rank: u32) -> Option<usize> {
        Some(rank as usize % SHELVES * self.width + self.shelf(rank).place_of(client)?)
    }

    pub fn at(&self, place: usize, seed: u64) -> Option<(&Client, Record)> {
        let (client, brief) = self.shelves.get(place.checked_div(self.width)?)?.entries().get(place % self.width)?;
        Some((client, unfold(brief, client.rank(seed), &self.messages)))
    }

    /// Takes the ban or the suspicion of `record`, which was unfolded from `place`.
    pub fn hold(&mut self, place: usize, record: &Record) {
        match (self.shelves[place / self.width].value_mut(place % self.width), record.botnet) {
            (brief, Some(botnet)) => {
                *brief = Brief::Banned { botnet, arrived: record.arrived, last_seen: record.last_seen }
            }
            (Brief::Free(trail), None) => trail.suspect_until = record.suspect_until,
            (Brief::Banned { .. }, None) => {}
        }
    }

    pub fn mark_judged(&mut self) {
        self.trails().for_each(|trail| trail.fresh = false);
    }

    pub fn lift_suspicions(&mut self) {
        self.trails().for_each(|trail| trail.suspect_until = 0);
    }

    /// Each client, with its number of requests that are kept and the time of its last.
    pub fn activity(&self) -> impl Iterator<Item = (&Client, usize, u32)> {
        self.shelves.iter().flat_map(Shelf::entries).map(|(client, brief)| {
            let (length, last_seen) = brief.activity();
            (client, length, last_seen)
        })
    }

    /// Keeps the clients whose [`Self::activity`] passes `keep`.
    pub fn shed(&mut self, keep: impl Fn(&Client, usize, u32) -> bool) {
        self.retain(|client, brief| {
            let (length, last_seen) = brief.activity();
            keep(client, length, last_seen)
        });
    }

    /// Moves the window on to `now`, and forgets those who have been silent for `memory` seconds.
    pub fn sweep(&mut self, now: u32, memory: u32, is_open: impl Fn(u32) -> bool) {
        self.retain(|_, brief| match brief {
            Brief::Banned { botnet, .. } => is_open(*botnet),
            Brief::Free(trail) => {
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

    fn retain(&mut self, mut keep: impl FnMut(&Client, &mut Brief) -> bool) {
        self.shelves.iter_mut().for_each(|shelf| shelf.retain(&mut keep));
        let lengths = || self.shelves.iter().map(|shelf| shelf.entries().len());
        (self.len, self.width) = (lengths().sum(), lengths().max().unwrap_or(0));
        if self.len == 0 {
            *self = Self::default();
        }
    }

    fn trails(&mut self) -> impl Iterator<Item = &mut Trail> {
        let briefs = self.shelves.iter_mut().flat_map(Shelf::values_mut);
        briefs.filter_map(|brief| if let Brief::Free(trail) = brief { Some(trail) } else { None })
    }
}

impl Brief {
    fn activity(&self) -> (usize, u32) {
        match self {
            Self::Free(trail) => (trail.steps().len(), trail.last_seen()),
            Self::Banned { last_seen, .. } => (0, *last_seen),
        }
    }
}

/// `None` if a brief cannot hold `event`: it is full, or the request is late, or follows a long silence.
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
    (trail.length, trail.fresh) = (trail.length + 1, true);
    Some(Sender { arrived: trail.first_seen, seen_before, botnet: None })
}

fn unfold(brief: &Brief, rank: u32, messages: &IndexSet<Event, RandomState>) -> Record {
    let trail = match *brief {
        Brief::Free(ref trail) => trail,
        Brief::Banned { botnet, arrived, last_seen } => {
            return Record { botnet: Some(botnet), first_seen: arrived, arrived, last_seen, rank, ..Record::default() };
        }
    };
    let event = |&step: &u32| Event { time: trail.time(step), ..messages[(step >> SECOND_BITS) as usize] };
    let mut record = Record::new(event(&trail.steps[0]), rank);
    record.events.reserve_exact(trail.steps().len());
    for (place, event) in trail.steps().iter().map(event).enumerate() {
        if record.count(event) {
            record.events.push(event);
            record.aged += u8::from(place < usize::from(trail.aged));
        }
    }
    Record { fresh: trail.fresh, suspect_until: trail.suspect_until, ..record }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::detector::{Decision, Detector, Request, Settings};
    use crate::model::{Attack, Strategy};

    fn client(number: u32) -> Client {
        Client::address(std::net::Ipv4Addr::from_bits(0xc612_0000 + number).into(), 64)
    }

    #[test]
    fn a_roster_with_an_annex_has_the_same_records() {
        let [mut plain, mut small] = [(); 2].map(|()| super::super::Roster::new(10_000, 1));
        small.room = 10;
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for step in 0..20_000 {
            let (client, is_late) = (client(rng.random_range(0..3000)), rng.random_ratio(1, 50));
            let time = 1000 + step / 40 - if is_late { 30 } else { 0 };
            let event = Event { time, target: rng.random_range(0..20), path: 1, place: 2, kind: 3, host: 4 };
            for _ in 0..rng.random_range(1..3) {
                let [one, other] = [&mut plain, &mut small].map(|roster| roster.add(&client, event, is_late));
                assert_eq!((one.arrived, one.seen_before), (other.arrived, other.seen_before));
                assert_eq!(format!("{:?}", plain.get(&client)), format!("{:?}", small.get(&client)));
            }
        }
        assert!(small.len() == plain.len() && small.records.len() < small.len() - 300);
    }

    #[test]
    fn briefs_outlast_a_full_table_of_messages() {
        let (mut annex, event) =
            (Annex::default(), |time, target| Event { time, target, path: 0, place: 0, kind: 0, host: 0 });
        let last = MAX_MESSAGES as u32 - 1;
        for number in 0..=last {
            annex.add(&client(number), number, event(if number == last { 400 } else { 0 }, number), || true);
        }
        assert!(matches!(annex.add(&client(last + 1), 0, event(400, last + 1), || true), Filed::Refused(None)));
        annex.sweep(420, WINDOW_S, |_| true);
        assert!(matches!(annex.add(&client(last), last, event(410, last + 1), || true), Filed::Kept(_)));
        assert_eq!(annex.remove(&client(last), last).unwrap().events, [event(400, last), event(410, last + 1)]);
    }

    #[test]
    fn its_clients_are_banned_or_suspected_once_each() {
        for strategy in [Strategy::Random, Strategy::Repeat] {
            let (mut detector, mut attack) = (Detector::new(Settings::default()), Attack::new(8000));
            (detector.traffic.roster.room, attack.rate, attack.strategy) = (500, 0.07, strategy);
            let calm =
                (0..6000).map(|n| (i64::from(n / 10), 10_000 + n / 3, format!("/page/{}/{}", n / 3 % 500, n % 3)));
            let flood = attack
                .requests(300.0, 1)
                .map(|sent| (600 + sent.time as i64, sent.bot as u32, format!("/{}", sent.message)));
            for (time, sender, target) in calm.chain(flood) {
                detector.observe(Request::new(1_000_000 + time, client(sender), b"GET", target.as_bytes()));
            }
            let held = detector.take_decisions().into_iter().filter_map(|decision| match (decision, strategy) {
                (Decision::Ban(ban), Strategy::Random) => Some(ban.client),
                (Decision::Suspect(suspect), Strategy::Repeat) => Some(suspect.client),
                _ => None,
            });
            let held: Vec<Client> = held.collect();
            let distinct: IndexSet<&Client> = held.iter().filter(|one| **one < client(8000)).collect();
            assert!(held.len() == distinct.len() && held.len() > 7900, "{strategy:?}: {}", held.len());
        }
    }
}
