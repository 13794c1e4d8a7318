//! What is done with passes: where each is used, how much, and whether its holder behaves as a visitor.

use std::num::NonZeroUsize;

use ahash::RandomState;
use botbuster_access::{Rate, TokenBucket};
use lru::LruCache;
use xxhash_rust::xxh3::xxh3_64;

use super::pass::Ticket;
use crate::visit::Visit;

/// Passes that are remembered. Past that, the one that was used least lately goes.
const CAP: NonZeroUsize = NonZeroUsize::new(50_000).unwrap();
/// A pass works from this many addresses, as a phone moves between networks. One more voids it.
const ADDRESSES: usize = 4;
/// A visitor opens another page at least this many seconds after the first, and has left after this many of silence.
const READING_S: f64 = 3.0;
const LEFT_S: f64 = 60.0;
/// A crowd: this many passes, from this share of the challenged clients.
const CROWD_PASSES: usize = 30;
const PASSING_SHARE: f64 = 0.5;
/// This share of them went on to other pages, and this share of those then left.
const BROWSING_SHARE: f64 = 0.25;
const LEAVING_SHARE: f64 = 0.25;

struct Used {
    holders: Vec<u32>,
    budget: TokenBucket,
    /// The incident in doubt when it was first used.
    incident: Option<u32>,
    first_path: u64,
    first_use: f64,
    last_use: f64,
    has_browsed: bool,
}

pub struct Passes(LruCache<u128, Used, RandomState>);

#[derive(Debug, PartialEq)]
pub enum Use {
    First,
    Again,
    /// It is shared among too many addresses, or its budget is spent.
    Refused,
}

impl Default for Passes {
    fn default() -> Self {
        Self(LruCache::with_hasher(CAP, RandomState::new()))
    }
}

impl Passes {
    /// Spends one request of `pass`, from the address whose tag is `holder`.
    pub fn spend(&mut self, pass: Ticket, holder: u32, visit: &Visit, incident: Option<u32>, now: f64) -> Use {
        let is_first = !self.0.contains(&pass.id);
        let used = self.0.get_or_insert_mut(pass.id, || Used {
            holders: vec![pass.holder],
            budget: TokenBucket::default(),
            incident,
            first_path: xxh3_64(visit.path()),
            first_use: now,
            last_use: now,
            has_browsed: false,
        });
        if used.holders.len() <= ADDRESSES && !used.holders.contains(&holder) {
            used.holders.push(holder);
        }
        if used.holders.len() > ADDRESSES || !used.budget.try_take(1.0, Rate::ONE_PERSON, now) {
            Use::Refused
        } else if is_first {
            Use::First
        } else {
            Use::Again
        }
    }

    /// Notes a request by the holder of `pass`, held or not.
    pub fn follow(&mut self, pass: Ticket, visit: &Visit, matches_rule: bool, now: f64) {
        if let Some(used) = self.0.peek_mut(&pass.id) {
            let is_other_page = visit.is_page && !matches_rule && xxh3_64(visit.path()) != used.first_path;
            used.has_browsed |= is_other_page && now >= used.first_use + READING_S;
            used.last_use = now;
        }
    }

    /// Whether most of the `challenged` clients of `incident` passed, and then browsed and left as visitors do.
    pub fn show_a_crowd(&self, incident: u32, challenged: usize, now: f64) -> bool {
        let passes = || self.0.iter().map(|(_, used)| used).filter(|used| used.incident == Some(incident));
        let browsers = || passes().filter(|used| used.has_browsed);
        let left = browsers().filter(|used| now >= used.last_use + LEFT_S).count() as f64;
        let (passed, browsed) = (passes().count(), browsers().count() as f64);
        passed >= CROWD_PASSES
            && passed as f64 >= PASSING_SHARE * challenged as f64
            && browsed >= BROWSING_SHARE * passed as f64
            && left >= LEAVING_SHARE * browsed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(target: &str) -> Visit {
        let mut visit = Visit::new([192, 0, 2, 1].into(), 64, b"GET", target.as_bytes(), &Default::default());
        visit.is_page = true;
        visit
    }

    /// 100 clients pass, and each opens the next page at each of `times`.
    fn passes(times: &[f64], matches_rule: bool) -> Passes {
        let mut passes = Passes::default();
        for id in 0..100 {
            let pass = Ticket { id, holder: 0, issued: 0 };
            assert_eq!(passes.spend(pass, 0, &page("/sale"), Some(1), 0.0), Use::First);
            times.iter().for_each(|&time| passes.follow(pass, &page("/next"), matches_rule, time));
        }
        passes
    }

    #[test]
    fn a_crowd_passes_browses_and_leaves() {
        assert!(passes(&[10.0], false).show_a_crowd(1, 120, 100.0));
        assert!(!passes(&[10.0], false).show_a_crowd(1, 1000, 100.0), "most did not pass");
        assert!(!passes(&[10.0], false).show_a_crowd(2, 120, 100.0), "another incident");
        assert!(!passes(&[], false).show_a_crowd(1, 120, 100.0), "they came once");
        assert!(!passes(&[10.0], true).show_a_crowd(1, 120, 100.0), "they kept to the rule's pages");
        assert!(!passes(&[10.0, 95.0], false).show_a_crowd(1, 120, 100.0), "they never leave");
    }
}
