//! The gate's copy of the store's bans, suspects and rules, so that no request waits for a disk.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ahash::AHashMap;
use botbuster_core::Client;
use botbuster_core::detector::Rule;
use regex::bytes::{RegexSet, RegexSetBuilder};

use super::visit::Visit;
use crate::policy::holds::is_by_hand;
use crate::policy::{Exemption, Exemptions};

/// What a request is held for. Each has budgets of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Hold {
    Suspects,
    Rule(u32),
}

#[derive(Clone, Copy)]
pub struct Held {
    pub hold: Hold,
    /// Requests a second that it would match in calm times.
    pub calm_rate: f64,
    /// The operator asked for it, so no swarm is known and a pass is enough.
    pub is_by_hand: bool,
}

/// It lasts until the store says that it is over, so a jump of the clock changes nothing.
#[derive(Clone, Copy, PartialEq)]
pub enum Settled {
    Banned,
    Pardoned,
}

/// What the gate needs of the present incident.
#[derive(Clone, Copy, Default)]
pub struct Situation {
    /// Its number, if the gate's own evidence may still clear it.
    pub in_doubt: Option<u32>,
    /// By the log's clock.
    pub onset: Option<i64>,
    /// The site's requests a second in calm times, and those of clients like the suspects.
    pub usual_rate: f64,
    pub suspects_calm_rate: f64,
    /// The addresses in the log carry many visitors each.
    pub has_carriers: bool,
}

pub struct Lists {
    pub settled: AHashMap<Client, Settled>,
    /// The prefix lengths of the ranges that have been banned, and whether they are IPv6's.
    pub widths: BTreeSet<(bool, u8)>,
    /// With the time that each suspicion lasts until.
    pub suspects: AHashMap<Client, i64>,
    pub rules: Rules,
    pub exemptions: Exemptions,
    pub situation: Situation,
}

impl Lists {
    pub fn new(exemptions: Exemptions) -> Self {
        let (settled, widths, suspects, rules, situation) = Default::default();
        Self { settled, widths, suspects, rules, exemptions, situation }
    }

    pub fn is_banned(&self, client: &Client) -> bool {
        let is_banned = |client: &Client| self.settled.get(client) == Some(&Settled::Banned);
        let is_in_range = |(address, own): (IpAddr, u8)| {
            let mut wider = self.widths.range((address.is_ipv6(), 0)..(address.is_ipv6(), own));
            wider.any(|&(_, prefix)| is_banned(&Client::range(address, prefix)))
        };
        is_banned(client) || client.network().is_some_and(is_in_range)
    }

    /// Whether it is on the allowlist, a verified search engine, or let go by the operator.
    pub fn is_allowed(&self, client: &Client) -> bool {
        self.settled.get(client) == Some(&Settled::Pardoned)
            || self.exemptions.exemption(client) == Some(Exemption::Allowed)
    }

    pub fn held(&self, visit: &Visit<'_>, now: i64) -> Option<Held> {
        let is_suspect = || self.suspects.get(&visit.client).is_some_and(|&until| until > now);
        let rule = self.rules.first_match(visit).map(|rule| Held {
            hold: Hold::Rule(rule.id),
            calm_rate: rule.calm_rate,
            is_by_hand: is_by_hand(rule),
        });
        rule.or_else(|| {
            is_suspect().then_some(Held {
                hold: Hold::Suspects,
                calm_rate: self.situation.suspects_calm_rate,
                is_by_hand: false,
            })
        })
    }
}

/// All rules are tried in one pass over each part of a request, in linear time.
#[derive(Default)]
pub struct Rules {
    pub all: Vec<Rule>,
    methods: RegexSet,
    targets: RegexSet,
    agents: RegexSet,
}

impl Rules {
    pub fn new(all: Vec<Rule>) -> Result<Self, regex::Error> {
        let set = |part: fn(&Rule) -> &Option<String>| {
            RegexSetBuilder::new(all.iter().map(|rule| part(rule).as_deref().unwrap_or_default()))
                .unicode(false)
                .build()
        };
        Ok(Self {
            methods: set(|rule| &rule.method)?,
            targets: set(|rule| &rule.target)?,
            agents: set(|rule| &rule.agent)?,
            all,
        })
    }

    fn first_match(&self, visit: &Visit<'_>) -> Option<&Rule> {
        if !self.targets.is_match(visit.target) {
            return None;
        }
        let (methods, agents) = (self.methods.matches(visit.method), self.agents.matches(visit.agent));
        let mut places = self.targets.matches(visit.target).into_iter();
        places.find(|&place| methods.matched(place) && agents.matched(place)).map(|place| &self.all[place])
    }
}
