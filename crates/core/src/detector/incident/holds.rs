//! Carries out an incident's suspicions and rules, and lets them lapse.

use ahash::AHashMap;
use serde::{Deserialize, Serialize};

use super::Context;
use crate::detector::report::{Decision, Rule, Suspect};
use crate::detector::rules::Choice;
use crate::detector::tuning;
use crate::{Client, Trait};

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
        let (at, tuning) = (i64::from(site.now), &site.tuning.policy);
        let is_due = |rule: &&mut Rule| rule.until - at <= tuning.renew_s.into() && needed.contains(&rule.id);
        for rule in self.rules.iter_mut().filter(is_due) {
            (rule.at, rule.until) = (at, at + i64::from(tuning.hold_s));
            site.ledger.decisions.push(Decision::Rule(rule.clone()));
        }
        self.rules.retain(|rule| rule.until > at);
    }

    pub fn add_rule(&mut self, choice: Choice, incident: u32, site: &mut Context<'_>) {
        let pattern = |part| choice.selector.pattern(part).map(String::from);
        site.ledger.last_rule += 1;
        let rule = Rule {
            id: site.ledger.last_rule,
            incident,
            at: site.now.into(),
            until: (site.now + site.tuning.policy.hold_s).into(),
            method: pattern(Trait::Method),
            target: pattern(Trait::Target),
            agent: pattern(Trait::Agent),
            coverage: choice.coverage,
            calm_share: choice.calm_share,
            calm_requests: choice.calm_requests,
            calm_rate: choice.calm_share * f64::from(site.load.whole.usual().unwrap_or(0.0)),
            ..Rule::default()
        };
        site.ledger.decisions.push(Decision::Rule(rule.clone()));
        self.rules.push(rule);
    }
}
