//! The requests that wait for a place, in the order in which they will get one.

use std::collections::BTreeMap;

use ahash::AHashMap;

use super::rank::{Class, Rank};
use super::request::Ticket;
use super::route_name::RouteNames;
use super::routes::Estimate;
use crate::Client;

/// When more than this wait, the last in the order is turned away.
pub const CAP: usize = 4096;

/// A request that has been ranked.
pub struct Candidate {
    pub ticket: Ticket,
    /// Whom it is charged to.
    pub client: Client,
    pub names: RouteNames,
    pub estimate: Estimate,
    /// The seconds that its client was charged.
    pub work: f64,
    pub rank: Rank,
    pub came_before: bool,
    pub is_page: bool,
    pub can_be_challenged: bool,
    pub has_just_solved: bool,
    /// Its client has been served before.
    pub is_visiting: bool,
    /// For how many seconds its client has been refused.
    pub waited: f64,
    /// It is a form that must not be lost.
    pub must_be_kept: bool,
    /// It is neither a page nor a download, so if it takes long it may be holding no worker.
    pub could_be_poll: bool,
    pub arrived: f64,
    pub longest_wait: f64,
}

type Place = (Rank, i64);

#[derive(Default)]
pub struct Queue {
    waiting: BTreeMap<Place, Candidate>,
    places: AHashMap<Ticket, Place>,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn first(&self) -> Option<&Candidate> {
        self.waiting.values().next()
    }

    /// Whether `candidate` would go before all that wait.
    pub fn is_next(&self, candidate: &Candidate) -> bool {
        self.first().is_none_or(|first| candidate.rank < first.rank)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Candidate> {
        self.waiting.values()
    }

    /// Under strain the newest of a rank goes first: not all can be served, and its sender is surely still there.
    pub fn push(&mut self, candidate: Candidate, is_strained: bool) {
        let number = candidate.ticket.0 as i64;
        let is_newest_first = is_strained && candidate.rank.class != Class::Front && !candidate.has_just_solved;
        let place = (candidate.rank, if is_newest_first { -number } else { number });
        self.places.insert(candidate.ticket, place);
        self.waiting.insert(place, candidate);
    }

    pub fn remove(&mut self, ticket: Ticket) -> Option<Candidate> {
        self.waiting.remove(&self.places.remove(&ticket)?)
    }

    pub fn pop_first(&mut self) -> Option<Candidate> {
        self.remove(self.first()?.ticket)
    }

    pub fn pop_last(&mut self) -> Option<Candidate> {
        self.remove(self.waiting.values().next_back()?.ticket)
    }
}
