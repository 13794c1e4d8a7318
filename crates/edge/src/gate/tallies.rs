//! What the gate has decided, for those who keep its history and its metrics.

use std::mem::discriminant;
use std::net::IpAddr;

use ahash::AHashMap;
use botbuster_access::{Decision, Reason, Ruling};
use botbuster_core::Client;

use crate::shards::SHARDS;

/// Of each kind, in each shard. The history asks every second, so only a flood from more addresses a second is cut short.
const MAX_CLIENTS: usize = 100_000 / SHARDS;
/// Bans and look-ups that may wait, in each shard. More are dropped, and come up again.
const MAX_WAITING: usize = 10_000 / SHARDS;

/// Who was turned away and why, since someone last asked. A look-up of an address tells of that.
#[derive(Default)]
pub struct Refusals {
    /// With the reason of the first such decision, and their number.
    pub turned_away: AHashMap<(Client, Decision), (Reason, u32)>,
}

impl Refusals {
    pub(super) fn add(&mut self, client: &Client, Ruling { decision, reason }: Ruling) {
        let key = (client.clone(), decision);
        if let Some((_, requests)) = self.turned_away.get_mut(&key) {
            *requests = requests.saturating_add(1);
        } else if self.turned_away.len() < MAX_CLIENTS {
            self.turned_away.insert(key, (reason, 1));
        }
    }
}

/// Work for whoever has a database and a resolver.
#[derive(Default)]
pub struct Referrals {
    /// Those that have ignored too many challenges, and have earned a ban.
    pub ignorers: Vec<Client>,
    /// Those that needed a pass and say that they are a search engine.
    pub claimants: Vec<(Client, IpAddr)>,
}

pub(super) fn refer<T>(waiting: &mut Vec<T>, one: T) {
    waiting.extend((waiting.len() < MAX_WAITING).then_some(one));
}

/// Totals since the gate began.
#[derive(Clone, Default)]
pub struct Counts {
    /// Requests, for each kind of decision and reason. The ruling is the first of its kind.
    pub rulings: Vec<(Ruling, u64)>,
    /// Challenges that were solved or waived.
    pub passed: u64,
}

impl Counts {
    pub(super) fn add(&mut self, ruling: Ruling, requests: u64) {
        let kind = |ruling: &Ruling| (discriminant(&ruling.decision), discriminant(&ruling.reason));
        match self.rulings.iter_mut().find(|(other, _)| kind(other) == kind(&ruling)) {
            Some((_, count)) => *count += requests,
            None => self.rulings.push((ruling, requests)),
        }
    }

    /// The requests that met `decision`, for whatever reason.
    pub fn of(&self, decision: Decision) -> u64 {
        self.rulings.iter().filter(|(ruling, _)| ruling.decision == decision).map(|(_, count)| count).sum()
    }
}
