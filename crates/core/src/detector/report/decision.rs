//! What the detector decides, in the order of the log's time.

use serde::{Deserialize, Serialize};

use super::Ban;
use crate::Client;
use crate::detector::terms::{Verdict, When};
use crate::request::{Selector, Trait};

/// One thing that the detector decided. Only earlier lines counted.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Decision {
    /// An incident began, got another verdict, or ended.
    Incident(Revision),
    /// Shut this client out.
    Ban(Ban),
    /// Challenge or slow this client. A ban may follow.
    Suspect(Suspect),
    /// Challenge or slow the requests that match. A later one with the same [`Rule::id`] renews it.
    Rule(Rule),
    /// The same for a rule that [is not plain](Rule::is_plain). Go by its [`Rule::selector`] and its [`Rule::when`].
    TraitRule(Rule),
}

impl From<Rule> for Decision {
    fn from(rule: Rule) -> Self {
        if rule.is_plain() { Self::Rule(rule) } else { Self::TraitRule(rule) }
    }
}

/// The present verdict on an incident. When it has ended, or its verdict has become
/// [`Verdict::Crowd`], all of its suspicions and rules lapse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Revision {
    /// The log's time of the decision, in seconds since 1970.
    pub at: i64,
    /// The [`super::Incident::id`].
    pub id: u32,
    /// The verdict.
    pub verdict: Verdict,
    /// Whether the load has been ordinary again for long enough.
    pub ended: bool,
}

/// A client that sends part of the excess, and that may yet be honest.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Suspect {
    /// Who is suspected.
    pub client: Client,
    /// The log's time of the decision, in seconds since 1970.
    pub at: i64,
    /// When the suspicion lapses at the latest. A client that keeps on is suspected again.
    pub until: i64,
    /// The [`super::Incident::id`].
    pub incident: u32,
    /// Its requests so far.
    pub requests: u32,
    /// When it was first seen, in seconds since 1970.
    pub first_seen: i64,
}

/// Requests to challenge or slow: those in which each of the given patterns is found.
///
/// A pattern is a regular expression that PCRE, RE2 and Python read alike, and match in linear
/// time. It is made from the attacker's text, but has at most 400 bytes, all of them letters,
/// digits or one of `^$[]()|?*+\/._-=&:`. An incident has at most 16 rules at a time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    /// Counts from 1, over all incidents.
    pub id: u32,
    /// The [`super::Incident::id`].
    pub incident: u32,
    /// The log's time of the decision, in seconds since 1970.
    pub at: i64,
    /// When it lapses at the latest, unless it is renewed.
    pub until: i64,
    /// For the HTTP method.
    pub method: Option<String>,
    /// For the path and query, as they were sent.
    pub target: Option<String>,
    /// For the user agent.
    pub agent: Option<String>,
    /// About what share of the excess it matches, of those requests that no earlier rule does. For a scraper's rule, the
    /// share of the server's time.
    pub coverage: f64,
    /// The share of the calm requests that it matches. For a scraper's rule, these are the visitors' requests.
    pub calm_share: f64,
    /// How many calm requests it was tried on.
    pub calm_requests: u32,
    /// The requests a second that it matches in calm times.
    pub calm_rate: f64,
    /// Its parts other than the method, the target and the agent.
    #[serde(default, skip_serializing_if = "is_default")]
    pub more: Selector,
    /// When it holds requests.
    #[serde(default, skip_serializing_if = "is_default")]
    pub when: When,
    /// Which requests, in plain words that can begin a sentence. Parts are the clients' text, in printable ASCII. Rules
    /// of earlier releases have none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub words: String,
    /// Whether it is for a scraper, which gives its `coverage` and its `calm_share` another meaning.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_for_scraper: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Rule {
    /// The requests that it is for.
    pub fn selector(&self) -> Selector {
        let patterns = [(Trait::Method, &self.method), (Trait::Target, &self.target), (Trait::Agent, &self.agent)];
        let given = patterns.into_iter().filter_map(|(part, pattern)| Some((part, pattern.clone()?)));
        given.fold(self.more.clone(), |selector, (part, pattern)| selector.with(part, pattern))
    }

    /// Makes it a rule for the requests of `selector`.
    pub fn select(&mut self, selector: &Selector) {
        const NAMED: [Trait; 3] = [Trait::Method, Trait::Target, Trait::Agent];
        [self.method, self.target, self.agent] = NAMED.map(|part| selector.pattern(part).map(String::from));
        let others = selector.patterns().filter(|(part, _)| !NAMED.contains(part));
        let more: Selector = others.map(|(part, pattern)| (part, pattern.into())).collect();
        self.more = more.within(selector.networks().into());
    }

    /// Whether its method, target and agent say all, so that a program that knows only those may apply it.
    pub fn is_plain(&self) -> bool {
        is_default(&self.more) && is_default(&self.when)
    }
}
