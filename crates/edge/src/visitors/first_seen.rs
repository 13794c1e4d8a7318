//! When each client was first seen, so that the site's earlier visitors can be served first.
//!
//! It is a fixed table, apart from the rest of a visitor's record, because no swarm may push a visitor out of it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ahash::RandomState;
use botbuster_access::came_before;
use botbuster_core::Client;

/// A client's hash chooses one set, and it may take any slot there. A slot has 8 bytes.
const SETS: usize = 1 << 18;
const SLOTS_IN_A_SET: usize = 4;
const DAY_S: i64 = 86_400;
/// A client that has stayed away for more days than this gives its slot up to a new one, if there is no other.
const PROTECTED_DAYS: u8 = 1;
/// After this many it is new again, since addresses change hands.
const REMEMBERED_DAYS: u8 = 30;

/// It takes no memory until the first client is noted. Times are the log's.
#[derive(Default)]
pub struct FirstSeen {
    hasher: RandomState,
    sets: OnceLock<Box<[[AtomicU64; SLOTS_IN_A_SET]]>>,
}

/// An empty one is all zeros.
#[derive(Clone, Copy, PartialEq)]
struct Slot {
    /// 24 bits of the client's hash.
    tag: u32,
    /// The day on which it was last seen, modulo 256.
    last_day: u8,
    first_seen: u32,
}

impl Slot {
    fn load(word: &AtomicU64) -> Self {
        let word = word.load(Relaxed);
        Self { tag: (word >> 40) as u32, last_day: (word >> 32) as u8, first_seen: word as u32 }
    }

    fn store(self, word: &AtomicU64) {
        word.store(u64::from(self.tag) << 40 | u64::from(self.last_day) << 32 | u64::from(self.first_seen), Relaxed);
    }

    fn days_away(self, today: u8) -> u8 {
        // The logs of several servers do not all pass midnight at once.
        let days = today.wrapping_sub(self.last_day).min(self.last_day.wrapping_sub(today));
        if self.first_seen == 0 { u8::MAX } else { days }
    }
}

impl FirstSeen {
    /// The number of a client's set, and its tag.
    fn locate(&self, client: &Client) -> (usize, u32) {
        let hash = self.hasher.hash_one(client);
        (hash as usize % SETS, (hash >> 40) as u32)
    }

    pub fn note(&self, client: &Client, time: i64) {
        let sets = self.sets.get_or_init(|| std::iter::repeat_with(Default::default).take(SETS).collect());
        let ((set, tag), today) = (self.locate(client), (time / DAY_S) as u8);
        let slots = || sets[set].iter().map(|word| (word, Slot::load(word)));
        let new = Slot { tag, last_day: today, first_seen: time as u32 };
        match slots().find(|(_, slot)| slot.tag == tag) {
            Some((word, own)) if own.days_away(today) > REMEMBERED_DAYS => new.store(word),
            Some((word, own)) => Slot { first_seen: own.first_seen.min(new.first_seen), ..new }.store(word),
            None => {
                let stalest = slots().max_by_key(|(_, slot)| slot.days_away(today));
                stalest.filter(|(_, slot)| slot.days_away(today) > PROTECTED_DAYS).inspect(|(word, _)| new.store(word));
            }
        }
    }

    pub fn get(&self, client: &Client) -> Option<i64> {
        let (set, tag) = self.locate(client);
        let mut slots = self.sets.get()?[set].iter().map(Slot::load);
        slots.find(|slot| slot.tag == tag && slot.first_seen != 0).map(|slot| slot.first_seen.into())
    }

    /// Whether `client` was seen before an incident's `onset`. With no incident, nobody comes first.
    pub fn came_before(&self, client: &Client, onset: Option<i64>) -> bool {
        came_before(self.get(client), onset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONSET: i64 = 1_800_000_000;

    fn client(number: u32) -> Client {
        Client::address(std::net::Ipv4Addr::from_bits(number).into(), 64)
    }

    #[test]
    fn a_swarm_neither_pushes_a_visitor_out_nor_passes_for_one() {
        let table = FirstSeen::default();
        table.note(&client(0), ONSET - 600);
        (0..2_000_000).for_each(|number| table.note(&client(number), ONSET + 5));
        assert!(table.came_before(&client(0), Some(ONSET)));
        assert!(!(1..10_000).any(|number| table.came_before(&client(number), Some(ONSET))));
    }

    #[test]
    fn a_daily_visitor_never_becomes_new_and_one_who_stays_away_for_months_does() {
        let table = FirstSeen::default();
        (0..400).for_each(|day| table.note(&client(0), ONSET + day * (DAY_S + 60)));
        assert_eq!(table.get(&client(0)), Some(ONSET));
        table.note(&client(0), ONSET + 500 * DAY_S);
        assert_eq!(table.get(&client(0)), Some(ONSET + 500 * DAY_S));
    }
}
