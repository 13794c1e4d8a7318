//! How many handshakes a client may have. One costs us as much as ten requests, and its hello next to nothing.

use std::num::NonZeroUsize;

use botbuster_access::{Rate, TokenBucket};
use botbuster_core::Client;
use lru::LruCache;

use super::Ja4;
use crate::shards::{SHARDS, Shards};

/// Enough for a school whose pupils all open the site at once.
const ONE_CLIENT: Rate = Rate { per_second: 100.0, burst: 1000.0 };
/// A banned address only needs to read the ban's page. Each fingerprint there has this, so that the script which earned
/// the ban does not use up the turn of a person at the same address.
const ONE_BANNED: Rate = Rate { per_second: 0.5, burst: 5.0 };
/// For a banned botnet that runs one program, and for all who are banned.
const BANNED_ALIKE: Rate = Rate { per_second: 50.0, burst: 100.0 };
const ALL_BANNED: Rate = Rate { per_second: 500.0, burst: 1000.0 };
/// A budget that is forgotten is full again.
const REMEMBERED: usize = 65_536;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Budget {
    OneClient(Client),
    OneBanned(Client, Ja4),
    BannedAlike(Ja4),
    AllBanned,
}

struct Buckets(LruCache<Budget, TokenBucket, ahash::RandomState>);

impl Default for Buckets {
    fn default() -> Self {
        let most = NonZeroUsize::new(REMEMBERED / SHARDS).unwrap_or(NonZeroUsize::MIN);
        Self(LruCache::with_hasher(most, ahash::RandomState::new()))
    }
}

#[derive(Default)]
pub struct Budgets(Shards<Buckets>);

impl Budgets {
    /// Counts a handshake if there is room for it, and says whether there was.
    pub fn take(&self, client: Client, ja4: Ja4, is_banned: bool, now: f64) -> bool {
        let take = |budget: Budget, rate| {
            self.0.of(&budget).0.get_or_insert_mut(budget.clone(), TokenBucket::default).try_take(1.0, rate, now)
        };
        if !is_banned {
            return take(Budget::OneClient(client), ONE_CLIENT);
        }
        take(Budget::OneBanned(client, ja4), ONE_BANNED)
            && take(Budget::BannedAlike(ja4), BANNED_ALIKE)
            && take(Budget::AllBanned, ALL_BANNED)
    }
}

#[test]
fn a_banned_botnet_gets_few_handshakes_and_a_person_among_it_still_gets_one() {
    let [script, browser] = [b"t13d3112h2_e8f1e7e78f70_b26ce05bbdd6", b"t13d1516h2_8daaf6152771_e5627efa2ab1"]
        .map(|text| Ja4::parse(text).unwrap());
    let (budgets, client) = (Budgets::default(), |number: u32| Client::address(number.to_be_bytes().into(), 64));
    let granted = (0..100_000).filter(|number| budgets.take(client(number % 5000), script, true, 1e9)).count();
    assert_eq!(granted, 100);
    assert!(budgets.take(client(7), browser, true, 1e9));
    assert_eq!((0..5000).filter(|_| budgets.take(client(9999), script, false, 1e9)).count(), 1000);
}
