//! Carries out an incident's suspicions and rules, and lets them lapse.

use ahash::AHashMap;
use serde::{Deserialize, Serialize};

use super::Context;
use crate::Client;
use crate::detector::report::{Decision, Rule, Suspect};
use crate::detector::rules::Choice;
use crate::detector::tuning;

/// A snapshot holds the suspects only if there are at most this many. Otherwise they are named again after a restart.
const SAVED_SUSPECTS: usize = 50_000;

#[derive(Default, Serialize, Deserialize)]
pub struct Holds {
    /// The suspects that the roster remembers, each with the time that its suspicion lapses.
    #[serde(default, skip_serializing_if = "are_too_many")]
    pub suspects: AHashMap<Client, u32>,
    /// How many clients have been suspected.
    pub suspected: u64,
    pub rules: Vec<Rule>,
}

fn are_too_many(suspects: &AHashMap<Client, u32>) -> bool {
    suspects.len() > SAVED_SUSPECTS
}

impl Holds {
    pub fn is_suspect(&self, client: &Client, now: u32) -> bool {
        self.suspects.get(client).is_some_and(|&until| until > now)
    }

    /// Whether `client` is no suspect, or its suspicion is about to lapse.
    pub fn may_suspect(&self, client: &Client, now: u32, tuning: &tuning::Policy) -> bool {
        !self.is_suspect(client, now + tuning.renew_s)
    }

    /// Suspects the client at `index` in the roster, unless it has just been banned.
    pub fn suspect(&mut self, index: usize, incident: u32, site: &mut Context<'_>) {
        let unbanned = site.traffic.roster.at(index).filter(|(_, record)| record.group.is_none());
        let Some((client, record)) = unbanned else { return };
        let until = site.now + site.tuning.policy.hold_s;
        self.suspected += u64::from(self.suspects.insert(client.clone(), until).is_none());
        site.ledger.decisions.push(Decision::Suspect(Suspect {
            client: client.clone(),
            at: site.now.into(),
            until: until.into(),
            incident,
            requests: record.requests,
            first_seen: record.first_seen.into(),
        }));
    }

    /// Renews the rules that are `needed` and about to lapse, and drops those that have lapsed.
    pub fn renew_rules(&mut self, needed: &[u32], site: &mut Context<'_>) {
        for rule in self.rules.iter_mut().filter(|rule| needed.contains(&rule.id)) {
            if is_about_to_lapse(rule, site) {
                give(rule, site);
            }
        }
        self.rules.retain(|rule| rule.until > site.now.into());
    }

    pub fn add_rule(&mut self, choice: Choice, incident: u32, site: &mut Context<'_>) {
        let mut rule = new_rule(choice, incident, site);
        give(&mut rule, site);
        self.rules.push(rule);
    }
}

/// It is not in force until it is [given](give).
pub fn new_rule(choice: Choice, incident: u32, site: &mut Context<'_>) -> Rule {
    site.ledger.last_rule += 1;
    let usual = site.load.whole.usual().unwrap_or(0.0);
    let mut rule = Rule {
        id: site.ledger.last_rule,
        incident,
        coverage: choice.coverage,
        calm_share: choice.spared_share,
        calm_requests: choice.spared_requests,
        calm_rate: choice.spared_share * f64::from(usual),
        words: choice.words,
        ..Rule::default()
    };
    rule.select(&choice.selector);
    rule
}

pub fn is_about_to_lapse(rule: &Rule, site: &Context<'_>) -> bool {
    rule.until <= i64::from(site.now + site.tuning.policy.renew_s)
}

/// Puts `rule` in force from now.
pub fn give(rule: &mut Rule, site: &mut Context<'_>) {
    (rule.at, rule.until) = (site.now.into(), (site.now + site.tuning.policy.hold_s).into());
    site.ledger.decisions.push(rule.clone().into());
}
