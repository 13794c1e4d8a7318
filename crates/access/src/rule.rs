//! A rule, whoever wrote it: the config, the operator by hand, or the detector.

use botbuster_core::Selector;
use botbuster_core::detector::{self, When};
use serde::{Deserialize, Serialize};

use crate::breadth;
use crate::budget::Rate;
use crate::client::is_bannable;
use crate::conditions::Conditions;
use crate::exemptions::Exemption;

/// What the detector holds may send this many times its calm rate.
pub const HEADROOM: f64 = 3.0;
/// The [`detector::Rule::incident`] of a rule that the operator added.
pub const BY_HAND: u32 = 0;

pub fn is_by_hand(rule: &detector::Rule) -> bool {
    rule.incident == BY_HAND
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    /// They are neither challenged nor held, and do not count against their client.
    Allow,
    /// A browser needs a pass. Whatever cannot take a challenge shares the budget.
    #[default]
    Challenge,
    /// All share the budget, with a pass or without.
    Limit,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    Config,
    /// It was added by a command or through the API.
    Hand,
    /// The detector found it, and the operator made it stay.
    Adopted,
    Detector,
}

/// This is stored as JSON, and sent to a fleet: add fields only with defaults,
/// and only such that a reader who passes over them does no harm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rule {
    /// An adopted rule keeps the detector's number. A rule that is not yet saved has 0.
    pub id: u32,
    pub name: Option<String>,
    pub selector: Selector,
    /// A rule that has any is stored and sent apart from the others, so that no reader can pass over them.
    #[serde(default, skip_serializing_if = "Conditions::is_empty")]
    pub conditions: Conditions,
    pub action: Action,
    pub when: When,
    /// Requests a second, for all clients together. A denial has none, and an allowance for networks need not.
    /// A challenge with 0 refuses whatever cannot solve it.
    pub budget: Option<u32>,
    /// By the machine's clock. With no `until`, it stays until it is lifted.
    pub since: i64,
    pub until: Option<i64>,
    pub origin: Origin,
}

impl Rule {
    /// Its number and its name, as in `rule 3 (git)`.
    pub fn title(&self) -> String {
        let name = self.name.as_ref().map(|name| format!(" ({name})"));
        format!("rule {}{}", self.id, name.unwrap_or_default())
    }

    pub fn is_in_force(&self, now: i64) -> bool {
        self.until.is_none_or(|until| until > now)
    }

    /// Its budget, with the burst that goes with it.
    pub fn rate(&self) -> Option<Rate> {
        self.budget.map(|per_second| Rate::shared(per_second.into()))
    }

    /// Whether they differ at most in their numbers and their times.
    pub fn has_terms_of(&self, other: &Self) -> bool {
        (&self.name, &self.selector, &self.conditions, self.action, self.when, self.budget)
            == (&other.name, &other.selector, &other.conditions, other.action, other.when, other.budget)
    }

    pub fn is_for_everyone(&self) -> bool {
        breadth::is_for_everyone(&self.selector) && self.conditions.is_empty()
    }

    /// Whether anyone can send a request that it matches. A range as wide as a continent is as good as none.
    pub fn is_forgeable(&self) -> bool {
        let networks = self.selector.networks();
        networks.is_empty() || !networks.iter().all(is_bannable)
    }

    /// Whether it leaves a client alone that has `exemption`.
    pub fn spares(&self, exemption: Exemption) -> bool {
        match (self.origin, exemption) {
            (_, Exemption::Allowed) => true,
            (Origin::Config | Origin::Hand, _) => false,
            // A CDN carries scrapers as well as visitors, so only its own address must not count against them.
            (_, Exemption::Cdn | Exemption::Masked) => !self.selector.networks().is_empty(),
            _ => !self.to_hold().is_plain(),
        }
    }

    /// The rule in the released form of the detector's events. That has no action: its readers hold what it matches.
    pub fn to_hold(&self) -> detector::Rule {
        let mut hold = detector::Rule::default();
        hold.select(&self.selector);
        (hold.id, hold.incident, hold.when) = (self.id, BY_HAND, self.when);
        (hold.at, hold.until) = (self.since, self.until.unwrap_or(i64::MAX));
        hold.calm_rate = f64::from(self.budget.unwrap_or(0)) / HEADROOM;
        hold
    }
}

/// A hold that lapses: the detector's, or one that the operator added in the same form.
impl From<&detector::Rule> for Rule {
    fn from(rule: &detector::Rule) -> Self {
        let budget = HEADROOM * rule.calm_rate;
        let (origin, budget) =
            if is_by_hand(rule) { (Origin::Hand, budget.round()) } else { (Origin::Detector, budget.ceil().max(1.0)) };
        Self {
            id: rule.id,
            name: None,
            selector: rule.selector(),
            conditions: Conditions::default(),
            action: Action::Challenge,
            when: rule.when,
            budget: Some(budget as u32),
            since: rule.at,
            until: Some(rule.until),
            origin,
        }
    }
}
