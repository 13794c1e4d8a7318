use std::cmp::Reverse;
use std::hash::Hash;

use ahash::AHashMap;
use rayon::prelude::*;

use super::{Condition, Counts};

/// The most clients that [`botbuster`] takes: its time grows with their square.
pub const MAX_CLIENTS: usize = 20_000;
/// Every pivot looks up every client's distinct messages. This many take about half a minute.
const MAX_LOOKUPS: u64 = 40_000_000_000;

/// Why [`botbuster`] did not run.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The threshold parameter is out of range.
    #[error("epsilon must lie strictly between 0 and 1, not {0}")]
    Epsilon(f64),
    /// This many clients, with their messages, would take too long.
    #[error("{0} clients with their messages are more than the published algorithm can finish")]
    TooLarge(usize),
}

struct Pattern {
    requests: u64,
    messages: Vec<u32>,
}

/// Runs BotBuster on each client's messages, and returns the botnet as ascending indices into
/// `clients`. It is empty when there is none. The order of the clients can change the result.
pub fn botbuster<M: Hash + Eq>(clients: &[Vec<M>], epsilon: f64) -> Result<Vec<usize>, Error> {
    if !(epsilon > 0.0 && epsilon < 1.0) {
        return Err(Error::Epsilon(epsilon));
    }
    let mut ids = AHashMap::new();
    let mut patterns = Vec::with_capacity(clients.len());
    for sent in clients {
        let number = |message| {
            let next = ids.len() as u32;
            *ids.entry(message).or_insert(next)
        };
        let mut messages: Vec<u32> = sent.iter().map(number).collect();
        messages.sort_unstable();
        messages.dedup();
        patterns.push(Pattern { requests: sent.len() as u64, messages });
    }
    let per_pivot: u64 = patterns.iter().map(|p| p.messages.len() as u64).sum();
    if clients.len() > MAX_CLIENTS || per_pivot * clients.len() as u64 > MAX_LOOKUPS {
        return Err(Error::TooLarge(clients.len()));
    }

    let vocabulary = ids.len();
    let first_largest = (0..patterns.len())
        .into_par_iter()
        .map(|pivot| grow(&patterns, pivot, vocabulary, epsilon))
        .filter(|set| set.len() > 1)
        .max_by_key(|set| (set.len(), Reverse(set[0])));
    let mut botnet = first_largest.unwrap_or_default();
    botnet.sort_unstable();
    Ok(botnet)
}

/// The set that one pass builds around `pivot`, which comes first in it.
fn grow(patterns: &[Pattern], pivot: usize, vocabulary: usize, epsilon: f64) -> Vec<usize> {
    let mut known = vec![false; vocabulary];
    let mut members = Vec::new();
    let mut set = Counts::default();
    for index in [pivot].into_iter().chain((0..patterns.len()).filter(|&j| j != pivot)) {
        let Pattern { requests, messages } = &patterns[index];
        let own = Counts { requests: *requests, distinct: messages.len() as u64 };
        let new = messages.iter().filter(|&&m| !known[m as usize]).count() as u64;
        let joins = || Condition::new(set, own, epsilon).is_botnet(set.distinct + new);
        if index == pivot || (new < own.distinct && joins()) {
            messages.iter().for_each(|&m| known[m as usize] = true);
            set = Counts { requests: set.requests + requests, distinct: set.distinct + new };
            members.push(index);
        }
    }
    members
}
