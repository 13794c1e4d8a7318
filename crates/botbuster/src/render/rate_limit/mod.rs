//! Suspects, the detector's rules and the operator's as rate limits.
//!
//! Each bot keeps to a human's pace, so a limit for each address would stop nothing. Instead all
//! suspects share one budget, and so do all requests that match one rule.

mod haproxy;
mod nginx;
mod obstacle;
mod plan;

use std::io::{self, Write};

use botbuster_access::{Action, Exemptions, HEADROOM, Rule};
use botbuster_core::{Client, detector};
use plan::Plan;
use regex::bytes::RegexBuilder;

pub use obstacle::Obstacle;

/// The least budgets, in requests a second. A suspect may be a person, who needs a page and its parts.
const MIN_RULE_RATE: u64 = 1;
const MIN_SUSPECT_RATE: u64 = 5;
/// A budget may be spent this many seconds ahead.
const BURST_S: u64 = 10;
/// The server tries every rule on every request.
const MAX_RULES: usize = 32;
const MAX_OWN_RULES: usize = 128;

#[derive(Clone, Copy, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Server {
    Nginx,
    Haproxy,
}

pub struct RateLimits {
    /// Addresses only: a host name would limit whatever its owner makes it resolve to.
    pub suspects: Vec<Client>,
    /// Requests a second for all suspects together.
    pub suspect_rate: u64,
    pub rules: Vec<detector::Rule>,
    /// How many rules did not fit.
    pub rules_past_limit: usize,
    pub left_out: Vec<(detector::Rule, Obstacle)>,
    /// The operator's lasting rules.
    own: Vec<Rule>,
    /// Each by its number.
    own_left_out: Vec<(u32, Obstacle)>,
    allowlist: Vec<Client>,
}

impl RateLimits {
    /// `rules` come weightiest first. The suspects together may send the site's `usual_rate`.
    pub fn new(
        mut suspects: Vec<Client>,
        usual_rate: Option<f64>,
        rules: impl IntoIterator<Item = detector::Rule>,
        exemptions: &Exemptions,
    ) -> Self {
        suspects.retain(|client| client.network().is_some());
        let (mut distinct, mut left_out) = (Vec::<detector::Rule>::new(), Vec::new());
        for rule in rules {
            if let Some(obstacle) = Obstacle::of(&Rule::from(&rule), exemptions) {
                left_out.push((rule, obstacle));
            } else if distinct.iter().all(|earlier| earlier.selector() != rule.selector()) {
                distinct.push(rule);
            }
        }
        let rules_past_limit = distinct.len().saturating_sub(MAX_RULES);
        distinct.truncate(MAX_RULES);
        let suspect_rate = (usual_rate.unwrap_or(0.0).ceil() as u64).max(MIN_SUSPECT_RATE);
        let (own, own_left_out, allowlist) = (Vec::new(), Vec::new(), exemptions.allowlist());
        Self { suspects, suspect_rate, rules: distinct, rules_past_limit, left_out, own, own_left_out, allowlist }
    }

    /// The same, with the operator's lasting `rules`. One that was adopted takes the place of the detector's.
    pub fn with_own(mut self, rules: Vec<Rule>, exemptions: &Exemptions) -> Self {
        for rule in rules {
            let is_full = self.own.len() >= MAX_OWN_RULES;
            match Obstacle::of(&rule, exemptions).or(is_full.then_some(Obstacle::NoRoom)) {
                Some(obstacle) => self.own_left_out.push((rule.id, obstacle)),
                None => self.own.push(rule),
            }
        }
        let is_replaced = |found: &detector::Rule| {
            let mut holding = self.own.iter().filter(|own| own.action != Action::Allow);
            holding.any(|own| own.id == found.id && own.selector == found.selector())
        };
        self.rules.retain(|rule| !is_replaced(rule));
        self.left_out.retain(|(rule, _)| !is_replaced(rule));
        self
    }

    /// Whether the detector has given nothing to limit.
    pub fn is_empty(&self) -> bool {
        self.suspects.is_empty() && self.rules.is_empty()
    }

    /// Those that are left out only because they hold under strain.
    pub fn rules_to_adopt(&self) -> impl Iterator<Item = &detector::Rule> {
        self.left_out.iter().filter(|(_, obstacle)| *obstacle == Obstacle::OnlyUnderStrain).map(|(rule, _)| rule)
    }

    /// With nothing to limit, it still defines all that a server's config may name.
    pub fn write(&self, server: Server, out: &mut impl Write) -> io::Result<()> {
        let found = self.left_out.iter().map(|(rule, obstacle)| (rule.id, *obstacle));
        for (rule, obstacle) in self.own_left_out.iter().copied().chain(found) {
            writeln!(out, "# {}", obstacle.sentence(rule))?;
        }
        if self.rules_past_limit > 0 {
            writeln!(out, "# Rate limits leave out {} more of the detector's rules.", self.rules_past_limit)?;
        }
        if self.is_empty() && self.left_out.is_empty() && self.own.is_empty() {
            writeln!(out, "# botbuster found no suspect and no rule.")?;
        }
        match server {
            Server::Nginx => nginx::write(&Plan::new(self), out),
            Server::Haproxy => haproxy::write(&Plan::new(self), out),
        }
    }
}

/// Requests a second for all that match `rule` together.
pub fn budget(rule: &detector::Rule) -> u64 {
    ((HEADROOM * rule.calm_rate).ceil() as u64).max(MIN_RULE_RATE)
}

/// Whether a request that lacks the trait would match.
fn matches_missing(pattern: &str) -> bool {
    RegexBuilder::new(pattern).unicode(false).build().is_ok_and(|pattern| pattern.is_match(b""))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(target: &str) -> detector::Rule {
        let rule = serde_json::json!({
            "id": 1, "incident": 1, "at": 0, "until": 1, "target": target,
            "coverage": 1.0, "calm_share": 0.0, "calm_requests": 1, "calm_rate": 1.1,
        });
        serde_json::from_value(rule).unwrap()
    }

    #[test]
    fn only_plain_and_distinct_rules_and_only_addresses_are_kept() {
        let rules = [r"^/a\?", r"^/a\?", "", "a\" 1; }", "a'b", "a\nb", "a#b"].map(rule);
        let limits = RateLimits::new(
            vec!["192.0.2.1".into(), "bot.example".into()],
            None,
            rules,
            &Exemptions::new(&Default::default()),
        );
        assert_eq!((limits.suspects, limits.rules), (vec!["192.0.2.1".into()], vec![rule(r"^/a\?")]));
        assert_eq!((limits.suspect_rate, budget(&rule("a"))), (MIN_SUSPECT_RATE, 4));
    }
}
