//! What the gate has seen. Most requests need only their own client's part of it, and so wait for no other request.

use std::net::IpAddr;
use std::sync::Mutex;

use ahash::AHashMap;
use botbuster_core::Client;

use super::challenged::Challenged;
use super::health_checks::HealthChecks;
use super::lists::Hold;
use super::outcomes::Outcomes;
use super::passes::Passes;
use super::readers::Readers;
use crate::policy::budget::Budget;
use crate::shards::{Shards, locked};
use crate::state::GateCounts;

/// Whoever needs several locks takes that of a shard first, and then one other at a time.
#[derive(Default)]
pub struct Memory {
    pub clients: Shards<Clients>,
    pub passes: Mutex<Passes>,
    pub health_checks: Mutex<HealthChecks>,
    pub budgets: Mutex<AHashMap<Share, Budget>>,
}

/// Of the clients of one shard.
#[derive(Default)]
pub struct Clients {
    pub challenged: Challenged,
    pub readers: Readers,
    pub counts: GateCounts,
    pub outcomes: Outcomes,
    /// Those that have ignored too many challenges.
    pub to_ban: Vec<Client>,
    /// Those that were held and say that they are a search engine.
    pub claimants: Vec<(Client, IpAddr)>,
}

/// Who shares a budget.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Share {
    OpenPaths,
    Waivers,
    /// Those that cannot take a challenge. The site's earlier visitors have a budget apart.
    Unchallenged {
        hold: Hold,
        are_regulars: bool,
    },
    Newcomers(Hold),
    /// All that match the allowance or the limit of this number.
    All(u32),
}

impl Memory {
    /// Takes one field of every shard.
    pub fn take_each<T: Default>(&self, field: impl Fn(&mut Clients) -> &mut T) -> Vec<T> {
        self.clients.each().map(|mut clients| std::mem::take(field(&mut clients))).collect()
    }

    /// Those of ignored challenges are left at 0.
    pub fn counts(&self) -> GateCounts {
        let mut all = GateCounts::default();
        for GateCounts { given, passed, limited, refused, .. } in self.clients.each().map(|clients| clients.counts) {
            all.given += given;
            all.passed += passed;
            all.limited += limited;
            all.refused += refused;
        }
        all
    }

    /// Forgets the budgets of rules that are gone.
    pub fn keep_budgets(&self, is_in_force: impl Fn(u32) -> bool) {
        locked(&self.budgets).retain(|share, _| match *share {
            Share::Unchallenged { hold: Hold::Rule(id), .. } | Share::Newcomers(Hold::Rule(id)) | Share::All(id) => {
                is_in_force(id)
            }
            _ => true,
        });
    }
}
