//! Counts the addresses that were served, challenged and turned away in each open incident.
//!
//! An incident is noticed a while after it began, so every client's last fates are kept, incident or not.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use ahash::RandomState;
use botbuster_core::Client;
use botbuster_edge::visitors::FirstSeen;
use lru::LruCache;

use super::start_of_load;
use crate::incident::{Fate, Turnout};

const CLIENTS: NonZeroUsize = NonZeroUsize::new(200_000).unwrap();
/// An incident is closed long before this many loads have passed. Only a log with wild times has more.
const MAX_LATER: usize = 10_000;

/// Times are the log's.
pub struct Count {
    pub incident: u32,
    since: i64,
    /// Those that came while its load surely went on.
    settled: Turnout,
    /// Those that came later, by the start of that load. They count only if it comes back.
    later: BTreeMap<i64, Turnout>,
    /// Some were counted before a restart, and who they were is forgotten.
    is_resumed: bool,
}

impl Count {
    pub fn new(incident: u32, since: i64, stored: Option<Turnout>) -> Self {
        Self {
            incident,
            since,
            settled: stored.unwrap_or_default(),
            later: BTreeMap::new(),
            is_resumed: stored.is_some(),
        }
    }

    fn add(&mut self, client: &Client, fate: Fate, time: i64, first_seen: &FirstSeen) {
        let is_full = self.later.len() >= MAX_LATER;
        let turnout = if is_full { &mut self.settled } else { self.later.entry(start_of_load(time)).or_default() };
        turnout.is_rough |= self.is_resumed;
        let is_earlier = first_seen.came_before(client, Some(self.since));
        (if is_earlier { &mut turnout.earlier } else { &mut turnout.new })[fate as usize] += 1;
    }

    /// Those that came before the time `end`, which only ever moves on.
    pub fn until(&mut self, end: i64) -> Turnout {
        self.later.extract_if(..end, |_, _| true).for_each(|(_, turnout)| self.settled += turnout);
        self.settled
    }
}

pub struct People {
    /// When each client last met each fate.
    last: LruCache<Client, [u32; Fate::ALL.len()], RandomState>,
    /// The latest time that has been forgotten.
    forgotten: i64,
    pub counts: Vec<Count>,
}

impl People {
    pub fn new() -> Self {
        Self { last: LruCache::with_hasher(CLIENTS, RandomState::new()), forgotten: 0, counts: Vec::new() }
    }

    pub fn note(&mut self, client: &Client, fate: Fate, now: i64, first_seen: &FirstSeen) {
        if self.last.len() == CLIENTS.get() && !self.last.contains(client) {
            let oldest = self.last.peek_lru().and_then(|(_, times)| times.iter().max());
            self.forgotten = oldest.map_or(0, |&time| time.into());
        }
        let times = self.last.get_or_insert_mut_ref(client, Default::default);
        let before = i64::from(std::mem::replace(&mut times[fate as usize], now as u32));
        for count in self.counts.iter_mut().filter(|count| before < count.since && count.since <= now) {
            count.add(client, fate, now, first_seen);
            count.settled.is_rough |= self.forgotten >= count.since;
        }
    }

    /// Adds those that are remembered to `count`, and goes on counting.
    pub fn begin(&mut self, mut count: Count, first_seen: &FirstSeen) {
        for (client, times) in &self.last {
            for fate in Fate::ALL {
                if i64::from(times[fate as usize]) >= count.since {
                    count.add(client, fate, times[fate as usize].into(), first_seen);
                }
            }
        }
        count.settled.is_rough |= self.forgotten >= count.since;
        self.counts.push(count);
    }
}

#[test]
fn an_address_counts_once_for_each_fate_from_the_onset_to_the_end() {
    let (mut people, first_seen) = (People::new(), FirstSeen::default());
    let [visitor, gone, bot, newcomer] = ["192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4"].map(Client::from);
    first_seen.note(&visitor, 100);
    let mut meet = |client, fate, now| people.note(client, fate, now, &first_seen);
    meet(&gone, Fate::Served, 900);
    meet(&visitor, Fate::Served, 1001);
    meet(&bot, Fate::Challenged, 1002);
    people.begin(Count::new(1, 1000, None), &first_seen);
    let later = [(&visitor, Fate::Served), (&bot, Fate::Challenged), (&bot, Fate::TurnedAway)];
    for (client, fate) in
        later.into_iter().chain([Fate::Challenged, Fate::Passed, Fate::Served].map(|fate| (&newcomer, fate)))
    {
        people.note(client, fate, 1100, &first_seen);
    }
    people.note(&gone, Fate::Served, 1200, &first_seen);
    let turnout = Turnout { earlier: [1, 0, 0, 0], new: [1, 2, 1, 1], is_rough: false };
    assert_eq!(people.counts[0].until(1110), turnout, "one came after the load had gone");
    assert_eq!(people.counts[0].until(1210).new[0], 2, "and counts if it comes back");
}
