//! What is done with passes: where each is used, and how much.

use std::num::NonZeroUsize;

use ahash::RandomState;
use botbuster_access::{Rate, TokenBucket};
use lru::LruCache;

use super::pass::Ticket;

/// Passes that are remembered. Past that, the one that was used least lately goes.
const CAP: NonZeroUsize = NonZeroUsize::new(50_000).unwrap();
/// A pass works from this many addresses, as a phone moves between networks. One more voids it.
const ADDRESSES: usize = 4;

struct Used {
    holders: Vec<u32>,
    budget: TokenBucket,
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
    pub fn spend(&mut self, pass: Ticket, holder: u32, now: f64) -> Use {
        let is_first = !self.0.contains(&pass.id);
        let used =
            self.0.get_or_insert_mut(pass.id, || Used { holders: vec![pass.holder], budget: TokenBucket::default() });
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
}
