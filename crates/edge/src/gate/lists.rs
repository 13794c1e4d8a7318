//! The gate's copy of the bans, suspects and rules, so that no request waits for a disk.

use std::collections::BTreeSet;

use ahash::AHashMap;
use botbuster_access::{Ban, Exemptions, Incident};
use botbuster_core::Client;

use super::rules::Rules;

/// What has been settled about a client. It lasts until it is taken away, so a jump of the clock changes nothing.
#[derive(Clone, Copy, PartialEq)]
pub enum Settled {
    Banned(Ban),
    Pardoned,
    SearchEngine,
}

#[derive(Default)]
pub struct BanList {
    settled: AHashMap<Client, Settled>,
    /// The prefix lengths of the ranges that have been banned, and whether they are IPv6's.
    prefixes: BTreeSet<(bool, u8)>,
}

impl BanList {
    pub fn set(&mut self, client: &Client, settled: Option<Settled>) {
        self.prefixes.extend(client.network().map(|(address, prefix)| (address.is_ipv6(), prefix)));
        match settled {
            Some(settled) => self.settled.insert(client.clone(), settled),
            None => self.settled.remove(client),
        };
    }

    pub(super) fn get(&self, client: &Client) -> Option<Settled> {
        self.settled.get(client).copied()
    }
}

pub struct Lists {
    pub bans: BanList,
    /// With the time that each suspicion lasts until.
    pub suspects: AHashMap<Client, i64>,
    pub exemptions: Exemptions,
    pub incident: Incident,
    /// Someone keeps these lists up to date. While nobody does, bans and rules end by the clock.
    pub is_followed: bool,
    pub(super) rules: Rules,
}

impl Lists {
    pub(super) fn new(exemptions: Exemptions) -> Self {
        let (bans, suspects, rules, incident) = Default::default();
        Self { bans, suspects, rules, exemptions, incident, is_followed: false }
    }

    /// The ban of `client` itself, or of a range that it is in.
    pub fn ban(&self, client: &Client, now: i64) -> Option<Ban> {
        let own = |client: &Client| match self.bans.get(client) {
            Some(Settled::Banned(ban)) if self.is_followed || ban.until > now => Some(ban),
            _ => None,
        };
        own(client).or_else(|| {
            let (address, own_prefix) = client.network()?;
            let mut wider = self.bans.prefixes.range((address.is_ipv6(), 0)..(address.is_ipv6(), own_prefix));
            wider.find_map(|&(_, prefix)| own(&Client::range(address, prefix)))
        })
    }
}
