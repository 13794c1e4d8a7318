//! Counts the addresses that were served, challenged and turned away in each open incident.
//!
//! An incident is noticed a while after it began, so every client's last fates are kept, incident or not.

use std::num::NonZeroUsize;

use ahash::RandomState;
use botbuster_core::Client;
use botbuster_edge::visitors::FirstSeen;
use lru::LruCache;

use crate::incident::{Fate, Turnout};

const CLIENTS: NonZeroUsize = NonZeroUsize::new(200_000).unwrap();

pub struct Count {
    pub incident: u32,
    /// When the incident began: by the machine's clock, and by the log's.
    pub since: i64,
    pub onset: i64,
    pub turnout: Turnout,
}

impl Count {
    fn add(&mut self, client: &Client, fate: Fate, first_seen: &FirstSeen) {
        let is_earlier = first_seen.came_before(client, Some(self.onset));
        let group = if is_earlier { &mut self.turnout.earlier } else { &mut self.turnout.new };
        group[fate as usize] += 1;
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
        for count in self.counts.iter_mut().filter(|count| before < count.since) {
            count.add(client, fate, first_seen);
            count.turnout.is_rough |= self.forgotten >= count.since;
        }
    }

    /// Adds those that are remembered to `count`, and goes on counting.
    pub fn begin(&mut self, mut count: Count, first_seen: &FirstSeen) {
        for (client, times) in &self.last {
            for fate in Fate::ALL {
                if i64::from(times[fate as usize]) >= count.since {
                    count.add(client, fate, first_seen);
                }
            }
        }
        count.turnout.is_rough |= self.forgotten >= count.since;
        self.counts.push(count);
    }
}

#[test]
fn an_address_counts_once_for_each_fate_since_the_onset() {
    let (mut people, first_seen) = (People::new(), FirstSeen::default());
    let [visitor, gone, bot, newcomer] = ["192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4"].map(Client::from);
    first_seen.note(&visitor, 1_800_000_000);
    let mut meet = |client, fate, now| people.note(client, fate, now, &first_seen);
    meet(&gone, Fate::Served, 900);
    meet(&visitor, Fate::Served, 1001);
    meet(&bot, Fate::Challenged, 1002);
    people.begin(Count { incident: 1, since: 1000, onset: 1_800_001_000, turnout: Turnout::default() }, &first_seen);
    let later = [(&visitor, Fate::Served), (&bot, Fate::Challenged), (&bot, Fate::TurnedAway)];
    for (client, fate) in
        later.into_iter().chain([Fate::Challenged, Fate::Passed, Fate::Served].map(|fate| (&newcomer, fate)))
    {
        people.note(client, fate, 1100, &first_seen);
    }
    assert_eq!(people.counts[0].turnout, Turnout { earlier: [1, 0, 0, 0], new: [1, 2, 1, 1], is_rough: false });
}
