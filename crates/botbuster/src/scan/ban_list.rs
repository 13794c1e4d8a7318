//! Who is banned, once each, and who would have been banned or suspected if they were not exempt.

use std::collections::BTreeMap;

use ahash::{AHashSet, RandomState};
use botbuster_access::{Exemption, Exemptions};
use botbuster_core::Client;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

/// A scan keeps at most this many bans, at about 30 bytes each.
pub const MAX_BANS: usize = 10_000_000;
/// Spared clients are only counted, and only this far.
const MAX_SPARED: usize = 2_000_000;

pub struct BanList {
    exemptions: Exemptions,
    banned: Vec<Client>,
    /// Places in `banned`. An `IndexSet` would take half as much memory again.
    places: HashTable<u32>,
    hasher: RandomState,
    spared: AHashSet<Client>,
    pub by_group: BTreeMap<u32, u64>,
    pub spared_by_reason: BTreeMap<Exemption, u64>,
    pub host_names: u64,
    pub overflowed: bool,
}

impl BanList {
    pub fn new(exemptions: Exemptions) -> Self {
        let (banned, places, hasher, spared, by_group, spared_by_reason) = Default::default();
        Self {
            exemptions,
            banned,
            places,
            hasher,
            spared,
            by_group,
            spared_by_reason,
            host_names: 0,
            overflowed: false,
        }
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
        let Self { banned, places, hasher, .. } = self;
        let at = |&place: &u32| &banned[place as usize];
        let entry =
            places.entry(hasher.hash_one(client), |place| at(place) == client, |place| hasher.hash_one(at(place)));
        let Entry::Vacant(entry) = entry else { return false };
        entry.insert(banned.len() as u32);
        banned.push(client.clone());
        *self.by_group.entry(group).or_default() += 1;
        self.host_names += u64::from(client.network().is_none());
        true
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
        self.places.find(self.hasher.hash_one(client), |&place| self.banned[place as usize] == *client).is_some()
    }

    /// In the order of their bans.
    pub fn clients(&self) -> impl ExactSizeIterator<Item = &Client> {
        self.banned.iter()
    }
}
