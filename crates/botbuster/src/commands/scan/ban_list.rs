//! Who is banned, once each, and who would have been banned or suspected if they were not exempt.

use std::collections::BTreeMap;

use ahash::{AHashSet, RandomState};
use botbuster_core::Client;
use indexmap::IndexSet;

use crate::policy::{Exemption, Exemptions};

/// A scan keeps at most this many bans, at about 50 bytes each.
pub const MAX_BANS: usize = 10_000_000;
/// Spared clients are only counted, and only this far.
const MAX_SPARED: usize = 2_000_000;

pub struct BanList {
    exemptions: Exemptions,
    banned: IndexSet<Client, RandomState>,
    spared: AHashSet<Client>,
    pub by_group: BTreeMap<u32, u64>,
    pub spared_by_reason: BTreeMap<Exemption, u64>,
    pub host_names: u64,
    pub overflowed: bool,
}

impl BanList {
    pub fn new(exemptions: Exemptions) -> Self {
        let (banned, spared, by_group, spared_by_reason) = Default::default();
        Self { exemptions, banned, spared, by_group, spared_by_reason, host_names: 0, overflowed: false }
    }

    /// Whether the ban of `client` stands, and is its first.
    pub fn admit(&mut self, client: &Client, group: u32) -> bool {
        if self.banned.len() >= MAX_BANS {
            self.overflowed = true;
            return false;
        }
        if self.spares(client) {
            return false;
        }
        let new = self.banned.insert(client.clone());
        if new {
            *self.by_group.entry(group).or_default() += 1;
            self.host_names += u64::from(client.network().is_none());
        }
        new
    }

    /// Whether `client` is exempt. If so, it is counted as spared.
    pub fn spares(&mut self, client: &Client) -> bool {
        let Some(exemption) = self.exemptions.exemption(client) else { return false };
        if self.spared.len() < MAX_SPARED && self.spared.insert(client.clone()) {
            *self.spared_by_reason.entry(exemption).or_default() += 1;
        }
        true
    }

    pub fn is_banned(&self, client: &Client) -> bool {
        self.banned.contains(client)
    }

    /// In the order of their bans.
    pub fn clients(&self) -> impl ExactSizeIterator<Item = &Client> {
        self.banned.iter()
    }
}
