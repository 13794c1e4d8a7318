//! The clients that have been challenged, and those of them that never answer.

use std::num::NonZeroUsize;

use ahash::RandomState;
use botbuster_core::Client;
use botbuster_core::detector::Conduct;
use lru::LruCache;

use crate::shards::SHARDS;

/// Clients that are remembered in each shard. Past that, the one that was seen least lately goes.
const CAP: NonZeroUsize = NonZeroUsize::new(100_000 / SHARDS).unwrap();
/// Challenges count towards a ban for this many seconds.
const WITHIN_S: i64 = 600;
/// Challenges within this many seconds count once, since a browser can open dozens of tabs at a stroke.
const TABS_S: i64 = 2;

#[derive(Default)]
struct Record {
    /// The challenges since this time, and the time of the last that counted.
    since: i64,
    last: i64,
    count: u16,
    has_passed: bool,
    /// It cannot solve a challenge, and is let by until this time.
    waived_until: i64,
}

pub struct Challenged {
    records: LruCache<Client, Record, RandomState>,
    /// How many clients have been challenged for the first time.
    pub clients: usize,
}

impl Default for Challenged {
    fn default() -> Self {
        Self { records: LruCache::with_hasher(CAP, RandomState::new()), clients: 0 }
    }
}

impl Challenged {
    /// Counts a challenge. Returns whether it is the one that earns a ban. One that may not have been seen earns none:
    /// another site, or a tab's script, could have made a visitor's browser ask for it.
    pub fn count(&mut self, client: &Client, is_surely_seen: bool, now: i64) -> bool {
        let record = self.records.get_or_insert_mut(client.clone(), Record::default);
        self.clients += usize::from(record.since == 0);
        if !is_surely_seen {
            record.since = record.since.max(1);
            return false;
        }
        if now.abs_diff(record.since) > WITHIN_S.unsigned_abs() {
            (record.since, record.count) = (now, 0);
        } else if now < record.last + TABS_S {
            return false;
        }
        (record.last, record.count) = (now, record.count.saturating_add(1));
        let earns_ban = |count| Conduct::IgnoredChallenges { count, has_passed: record.has_passed }.earns_ban();
        earns_ban(record.count) && !earns_ban(record.count - 1)
    }

    pub fn note_pass(&mut self, client: &Client) {
        self.records.get_or_insert_mut(client.clone(), Record::default).has_passed = true;
    }

    pub fn has_passed(&self, client: &Client) -> bool {
        self.records.peek(client).is_some_and(|record| record.has_passed)
    }

    pub fn waive(&mut self, client: &Client, until: i64) {
        let record = self.records.get_or_insert_mut(client.clone(), Record::default);
        (record.has_passed, record.waived_until) = (true, until);
    }

    /// When the waiver of `client` ends, if it has one.
    pub fn waiver(&self, client: &Client, now: i64) -> Option<i64> {
        self.records.peek(client).map(|record| record.waived_until).filter(|&until| until > now)
    }
}

#[test]
fn dozens_of_ignored_challenges_earn_a_ban_unless_someone_there_has_passed() {
    let bans = |gap: i64, has_passed: bool| {
        let (mut challenged, client) = (Challenged::default(), Client::from("192.0.2.1"));
        if has_passed {
            challenged.note_pass(&client);
        }
        (0..100).filter(|n| challenged.count(&client, true, 1000 + n * gap)).count()
    };
    assert_eq!([bans(3, false), bans(3, true)], [1, 0]);
    assert_eq!([bans(0, false), bans(60, false)], [0, 0], "tabs that open together, and a slow feed reader");
}
