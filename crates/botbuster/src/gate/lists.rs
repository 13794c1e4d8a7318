//! The gate's copy of the store's bans, suspects and rules, so that no request waits for a disk.

use std::collections::BTreeSet;

use ahash::AHashMap;
use botbuster_core::detector::Rule;
use botbuster_core::{Client, PatternError, Request, SelectorSet};

use super::target;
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
    /// When the operator asked for it. Then no swarm is known, and a pass is enough.
    pub by_hand_since: Option<i64>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    Flood,
    IgnoredChallenges,
    Operator,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Ban {
    pub until: i64,
    pub cause: Cause,
}

/// It lasts until the store says that it is over, so a jump of the clock changes nothing.
#[derive(Clone, Copy, PartialEq)]
pub enum Settled {
    Banned(Ban),
    Pardoned,
    SearchEngine,
}

/// What speaks for a client.
#[derive(Clone, Copy, PartialEq)]
pub enum Favour {
    Allowed,
    SearchEngine,
    /// It was let go, mostly by the operator.
    Pardoned,
    /// It is a trusted proxy itself, or on a private network.
    Inside,
}

/// What the gate needs of the present incident.
#[derive(Clone, Copy, Default)]
pub struct Situation {
    /// Its number, if the gate's own evidence may still clear it.
    pub in_doubt: Option<u32>,
    pub is_attack: bool,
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
    /// The store is heard from. While it is not, bans and rules end by the clock.
    pub is_followed: bool,
}

impl Lists {
    pub fn new(exemptions: Exemptions) -> Self {
        let (settled, widths, suspects, rules, situation) = Default::default();
        Self { settled, widths, suspects, rules, exemptions, situation, is_followed: false }
    }

    pub fn ban(&self, client: &Client, now: i64) -> Option<Ban> {
        let own = |client: &Client| match self.settled.get(client) {
            Some(&Settled::Banned(ban)) if self.is_followed || ban.until > now => Some(ban),
            _ => None,
        };
        own(client).or_else(|| {
            let (address, own_prefix) = client.network()?;
            let mut wider = self.widths.range((address.is_ipv6(), 0)..(address.is_ipv6(), own_prefix));
            wider.find_map(|&(_, prefix)| own(&Client::range(address, prefix)))
        })
    }

    pub fn favour(&self, client: &Client) -> Option<Favour> {
        match (self.exemptions.exemption(client), self.settled.get(client)) {
            (Some(Exemption::Allowed), _) => Some(Favour::Allowed),
            (_, Some(Settled::SearchEngine)) => Some(Favour::SearchEngine),
            (Some(Exemption::Proxy | Exemption::Private), _) => Some(Favour::Inside),
            (_, Some(Settled::Pardoned)) => Some(Favour::Pardoned),
            _ => None,
        }
    }

    pub fn held(&self, visit: &Visit<'_>, now: i64) -> Option<Held> {
        let is_suspect = || self.suspects.get(&visit.client).is_some_and(|&until| until > now);
        let rule = self.rules.first_match(visit).filter(|rule| self.is_followed || rule.until > now).map(|rule| Held {
            hold: Hold::Rule(rule.id),
            calm_rate: rule.calm_rate,
            by_hand_since: is_by_hand(rule).then_some(rule.at),
        });
        rule.or_else(|| {
            is_suspect().then_some(Held {
                hold: Hold::Suspects,
                calm_rate: self.situation.suspects_calm_rate,
                by_hand_since: None,
            })
        })
    }
}

#[derive(Default)]
pub struct Rules {
    pub all: Vec<Rule>,
    selectors: SelectorSet,
}

impl Rules {
    pub fn new(all: Vec<Rule>) -> Result<Self, PatternError> {
        Ok(Self { selectors: SelectorSet::new(&all.iter().map(Rule::selector).collect::<Vec<_>>())?, all })
    }

    /// A rule may spell its target as it was sent, as it is routed, or as a browser escapes that.
    fn first_match(&self, visit: &Visit<'_>) -> Option<&Rule> {
        if self.all.is_empty() {
            return None;
        }
        let escaped = target::escaped(&visit.routed);
        let mut spellings = vec![&visit.target[..], &visit.routed, escaped.as_bytes()];
        spellings.dedup();
        let matches = |target| {
            let mut request = Request::new(0, visit.client.clone(), visit.method, target);
            request.agent = visit.agent;
            self.selectors.matches(&request)
        };
        // The operator's rules come last, and go first: they hold whatever the application's state.
        let places = spellings.into_iter().flat_map(matches);
        places.min_by_key(|&place| (!is_by_hand(&self.all[place]), place)).map(|place| &self.all[place])
    }
}
