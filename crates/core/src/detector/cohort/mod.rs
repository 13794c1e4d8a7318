//! Stage 2. Who sends the excess?
//!
//! A cohort is a sample of clients that are alike. They are found by their [`pace`], by the [`contrast`] between their
//! requests and the calm traffic, or by a [`dictionary`] that they share. A cohort is only a description: it may well
//! be people.

pub mod addresses;
mod calm;
pub mod contrast;
pub mod dictionary;
pub mod pace;
pub mod shape;
mod sort;
pub mod suspects;
pub mod timing;

use std::ops::Range;

use super::terms::{CohortKind, Sign};
use super::traffic::roster::Sampled;
use super::traffic::{ClientRecord, Event, Roster, Scope};
use crate::Client;
pub use addresses::Addresses;
pub use calm::Calm;
pub use sort::{Population, Sorter, sort};

/// A cohort has begun to arrive when the members that send this share of its load have. A few may have come by chance.
pub const FIRST_SHARE: f32 = 0.1;

/// The stretch of an incident that is being looked at.
#[derive(Clone, Debug)]
pub struct Period {
    pub scope: Scope,
    pub onset: u32,
    /// A client that was seen before this was here already.
    pub calm_until: u32,
    /// The latest seconds of high load.
    pub seconds: Range<u32>,
    /// Requests a second in calm times, or 0 if that is not known.
    pub usual: f32,
    /// Requests a second in `seconds`, from banned clients too.
    pub rate: f32,
}

impl Period {
    pub fn excess(&self) -> f32 {
        (self.rate - self.usual).max(self.rate / 2.0)
    }

    pub fn includes(&self, record: &ClientRecord) -> bool {
        record.last_seen >= self.calm_until && record.events.last().is_some_and(|last| self.scope.contains(last.host))
    }
}

/// A sampled client.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub client: &'a Client,
    pub record: &'a ClientRecord,
    /// Its requests since the calm.
    pub events: &'a [Event],
    /// How many clients it stands for.
    pub stands_for: f32,
    /// Their requests a second in the period.
    pub rate: f32,
    /// The natural log of how much likelier its requests are now than in the calm.
    pub log_odds: f32,
}

impl<'a> Member<'a> {
    pub fn new(sampled: Sampled, roster: &'a Roster, period: &Period) -> Option<Self> {
        let (client, record) = roster.records.get_index(sampled.index)?;
        let Range { start, end } = period.seconds;
        let requests = (record.requests_since(start) - record.requests_since(end)).max(0.0);
        Some(Self {
            client,
            record,
            events: record.events_since(period.calm_until),
            stands_for: sampled.weight,
            rate: sampled.weight * requests / end.saturating_sub(start).max(1) as f32,
            log_odds: 0.0,
        })
    }
}

pub struct Cohort<'a> {
    pub kind: CohortKind,
    pub members: Vec<Member<'a>>,
    pub script: Option<Script>,
}

/// What a cohort has been shown to follow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Script {
    /// Its place among the groups of the search that found it.
    pub group: usize,
    pub sign: Sign,
    /// About how many targets it has.
    pub size: f64,
    /// Its botnet has been proved before.
    pub is_known: bool,
    /// It has no favourites among its targets.
    pub is_even: bool,
    /// They are pages, pictures and scripts alike.
    pub is_mixed: bool,
}

impl<'a> Cohort<'a> {
    /// Each member's requests since the calm.
    pub fn trails(&self) -> impl ExactSizeIterator<Item = &'a [Event]> + Clone {
        self.members.iter().map(|member| member.events)
    }

    /// Requests a second.
    pub fn rate(&self) -> f32 {
        rate(&self.members)
    }

    /// What one of its requests weighs on average, as a natural log.
    pub fn typical_weight(&self) -> f32 {
        let weigh = |member: &Member<'_>| member.rate * member.log_odds / member.events.len().max(1) as f32;
        self.members.iter().map(weigh).sum::<f32>() / self.rate().max(f32::EPSILON)
    }

    /// When the members that send `share` of its load had arrived.
    pub fn arrival(&self, share: f32) -> u32 {
        let mut members: Vec<&Member<'_>> = self.members.iter().collect();
        members.sort_by_key(|member| member.record.first_seen);
        let (mut arrived, wanted) = (0.0, share * self.rate());
        let is_reached = |member: &&&Member<'_>| {
            arrived += member.rate;
            arrived >= wanted
        };
        members.iter().find(is_reached).map_or(0, |member| member.record.first_seen)
    }
}

pub fn rate(members: &[Member<'_>]) -> f32 {
    members.iter().map(|member| member.rate).sum()
}
