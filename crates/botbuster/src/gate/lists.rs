//! The gate's copy of the store's bans, suspects and rules, so that no request waits for a disk.

use std::collections::BTreeSet;

use ahash::AHashMap;
use botbuster_core::Client;

use super::rules::{Force, Grip, Rules};
use super::visit::Visit;
use crate::policy::rules::{Action, SiteRule};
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
    pub force: Force,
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

    /// The rules that bear on `visit`.
    pub fn matched(&self, visit: &Visit<'_>, is_strained: bool, now: i64) -> Matched<'_> {
        let is_spared = |rule: &SiteRule| self.exemptions.exemption(&visit.client).is_some_and(|why| rule.spares(why));
        let rules = self.rules.matching(visit, is_strained);
        Matched(rules.filter(|(rule, _)| (self.is_followed || rule.is_in_force(now)) && !is_spared(rule)).collect())
    }

    /// The firmest hold on `visit`. Among equals a rule goes before a suspicion, and an older rule before a newer.
    pub fn held(&self, visit: &Visit<'_>, matched: &Matched<'_>, now: i64) -> Option<Held> {
        let challenges = matched.0.iter().filter(|(rule, _)| rule.action == Action::Challenge);
        let firmest = challenges.min_by_key(|(rule, grip)| (grip.force, rule.id));
        let by_rule =
            firmest.map(|&(rule, Grip { force, calm_rate })| Held { hold: Hold::Rule(rule.id), calm_rate, force });
        let is_suspect = self.suspects.get(&visit.client).is_some_and(|&until| until > now);
        let as_suspect =
            Held { hold: Hold::Suspects, calm_rate: self.situation.suspects_calm_rate, force: Force::Verdict };
        by_rule.into_iter().chain(is_suspect.then_some(as_suspect)).min_by_key(|held| held.force)
    }

    /// What has turned `visit` away: a rule with `action`, or else its hold. A rule for times of strain comes last.
    pub fn cause(&self, visit: &Visit<'_>, action: Action, now: i64) -> Option<Hold> {
        [false, true].into_iter().find_map(|is_strained| {
            let matched = self.matched(visit, is_strained, now);
            let by_action = matched.with(action).next().filter(|_| action != Action::Challenge);
            let by_hold = || self.held(visit, &matched, now).map(|held| held.hold).filter(|_| action != Action::Deny);
            by_action.map(|rule| Hold::Rule(rule.id)).or_else(by_hold)
        })
    }
}

pub struct Matched<'a>(Vec<(&'a SiteRule, Grip)>);

impl Matched<'_> {
    pub fn with(&self, action: Action) -> impl Iterator<Item = &SiteRule> {
        self.0.iter().map(|&(rule, _)| rule).filter(move |rule| rule.action == action)
    }
}
