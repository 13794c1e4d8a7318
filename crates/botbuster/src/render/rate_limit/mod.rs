//! Suspects and rules as rate limits.
//!
//! Each bot keeps to a human's pace, so a limit for each address would stop nothing. Instead all
//! suspects share one budget, and so do all requests that match one rule.

mod haproxy;
mod nginx;

use std::io::{self, Write};

use botbuster_core::detector::{Rule, When};
use botbuster_core::{Client, Selector};
use regex::bytes::RegexBuilder;

use crate::policy::holds::HEADROOM;
use crate::policy::{Exemption, Exemptions};

/// The least budgets, in requests a second. A suspect may be a person, who needs a page and its parts.
const MIN_RULE_RATE: u64 = 1;
const MIN_SUSPECT_RATE: u64 = 5;
/// A budget may be spent this many seconds ahead.
const BURST_S: u64 = 10;
/// The server tries every rule on every request.
const MAX_RULES: usize = 32;
const MAX_PATTERN_BYTES: usize = 400;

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
    pub rules: Vec<Rule>,
    /// How many rules did not fit.
    pub rules_past_limit: usize,
    pub left_out: Vec<(Rule, Obstacle)>,
}

/// Why a rule cannot be a rate limit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Obstacle {
    OnlyUnderStrain,
    UnfitPart,
    Overlaps(Exemption),
}

impl Obstacle {
    fn of(rule: &Rule, exemptions: &Exemptions) -> Option<Self> {
        match rule.more.networks().iter().find_map(|network| exemptions.exemption(network)) {
            _ if !can_be_written(rule) => Some(Self::UnfitPart),
            Some(exemption) => Some(Self::Overlaps(exemption)),
            None => (rule.when != When::Always).then_some(Self::OnlyUnderStrain),
        }
    }

    /// It holds none of the clients' text, so it can be a comment in a server's config.
    pub fn sentence(self, rule: &Rule) -> String {
        let why = match self {
            Self::OnlyUnderStrain => "it holds only while the site is strained, unless you adopt it".into(),
            Self::UnfitPart => "it has a part that the server cannot apply".into(),
            Self::Overlaps(exemption) => format!("its networks hold an address that is {}", exemption.reason()),
        };
        format!("Rate limits leave out rule {}: {why}.", rule.id)
    }
}

impl RateLimits {
    /// `rules` come weightiest first. The suspects together may send the site's `usual_rate`.
    pub fn new(
        mut suspects: Vec<Client>,
        usual_rate: Option<f64>,
        rules: impl IntoIterator<Item = Rule>,
        exemptions: &Exemptions,
    ) -> Self {
        suspects.retain(|client| client.network().is_some());
        let (mut distinct, mut left_out) = (Vec::<Rule>::new(), Vec::new());
        for rule in rules {
            if let Some(obstacle) = Obstacle::of(&rule, exemptions) {
                left_out.push((rule, obstacle));
            } else if distinct.iter().all(|earlier| earlier.selector() != rule.selector()) {
                distinct.push(rule);
            }
        }
        let rules_past_limit = distinct.len().saturating_sub(MAX_RULES);
        distinct.truncate(MAX_RULES);
        let suspect_rate = (usual_rate.unwrap_or(0.0).ceil() as u64).max(MIN_SUSPECT_RATE);
        Self { suspects, suspect_rate, rules: distinct, rules_past_limit, left_out }
    }

    pub fn is_empty(&self) -> bool {
        self.suspects.is_empty() && self.rules.is_empty()
    }

    /// Those that are left out only because they hold under strain.
    pub fn rules_to_adopt(&self) -> impl Iterator<Item = &Rule> {
        self.left_out.iter().filter(|(_, obstacle)| *obstacle == Obstacle::OnlyUnderStrain).map(|(rule, _)| rule)
    }

    /// With nothing to limit this is only a comment, which loads and so lifts earlier limits.
    pub fn write(&self, server: Server, out: &mut impl Write) -> io::Result<()> {
        self.left_out.iter().try_for_each(|(rule, obstacle)| writeln!(out, "# {}", obstacle.sentence(rule)))?;
        match server {
            _ if self.is_empty() && !self.left_out.is_empty() => writeln!(out, "# Nothing else is to be limited."),
            _ if self.is_empty() => writeln!(out, "# botbuster found no suspect and no rule."),
            Server::Nginx => nginx::write(self, out),
            Server::Haproxy => haproxy::write(self, out),
        }
    }
}

/// Requests a second for all that match `rule` together.
pub fn budget(rule: &Rule) -> u64 {
    ((HEADROOM * rule.calm_rate).ceil() as u64).max(MIN_RULE_RATE)
}

/// Servers try no pattern on a header that is missing, so they must be told apart if it would match.
fn matches_missing(pattern: &str) -> bool {
    RegexBuilder::new(pattern).unicode(false).build().is_ok_and(|pattern| pattern.is_match(b""))
}

/// The detector promises plain patterns. They are checked again because a pattern is the attacker's text, and
/// goes into a file that root loads.
fn can_be_written(rule: &Rule) -> bool {
    let is_plain_byte = |byte: u8| byte.is_ascii_alphanumeric() || br"^$[]()|?*+\/._-=&:".contains(&byte);
    let is_plain = |text: &str| (1..=MAX_PATTERN_BYTES).contains(&text.len()) && text.bytes().all(is_plain_byte);
    let selector = rule.selector();
    selector != Selector::default()
        && selector
            .patterns()
            .all(|(part, text)| is_plain(text) && nginx::source(part).and(haproxy::source(part)).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(target: &str) -> Rule {
        let rule = serde_json::json!({
            "id": 1, "incident": 1, "at": 0, "until": 1, "target": target,
            "coverage": 1.0, "calm_share": 0.0, "calm_requests": 1, "calm_rate": 1.1,
        });
        serde_json::from_value(rule).unwrap()
    }

    #[test]
    fn only_plain_and_distinct_rules_and_only_addresses_are_kept() {
        let rules = [r"^/a\?", r"^/a\?", "", "a\" 1; }", "a'b", "a\nb", "a b", "a#b"].map(rule);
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
