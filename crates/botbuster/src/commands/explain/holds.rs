//! Follows the suspicions and rules that touch one client.

use botbuster_core::Client;
use botbuster_core::detector::{Decision, Request, Rule, Suspect, Verdict};
use regex::bytes::{Regex, RegexBuilder};

#[derive(Default)]
pub struct Holds {
    in_force: Vec<Matcher>,
    /// The client's latest suspicion.
    pub suspect: Option<Suspect>,
    /// The latest rule that matched, and how many of the client's requests any rule did.
    pub rule: Option<Rule>,
    pub matched: u64,
    /// When it was let go because its incident proved to be a crowd.
    pub cleared_at: Option<i64>,
}

struct Matcher {
    rule: Rule,
    /// For the method, target and agent.
    patterns: [Regex; 3],
}

impl Matcher {
    fn new(rule: &Rule) -> Option<Self> {
        let compile =
            |pattern: &Option<String>| RegexBuilder::new(pattern.as_deref().unwrap_or("")).unicode(false).build().ok();
        Some(Self {
            rule: rule.clone(),
            patterns: [compile(&rule.method)?, compile(&rule.target)?, compile(&rule.agent)?],
        })
    }

    fn matches(&self, request: &Request<'_>) -> bool {
        let parts = [request.method, request.target, request.agent];
        request.time <= self.rule.until && self.patterns.iter().zip(parts).all(|(pattern, part)| pattern.is_match(part))
    }
}

impl Holds {
    pub fn note_decision(&mut self, decision: &Decision, client: &Client) {
        match decision {
            Decision::Suspect(suspect) if suspect.client == *client => {
                (self.suspect, self.cleared_at) = (Some(suspect.clone()), None);
            }
            Decision::Rule(rule) => {
                self.in_force.retain(|earlier| earlier.rule.id != rule.id && earlier.rule.until >= rule.at);
                self.in_force.extend(Matcher::new(rule));
            }
            Decision::Incident(news) if news.ended || news.verdict == Verdict::Crowd => {
                self.in_force.retain(|matcher| matcher.rule.incident != news.id);
                if news.verdict == Verdict::Crowd && self.incident() == Some(news.id) {
                    self.cleared_at.get_or_insert(news.at);
                }
            }
            _ => {}
        }
    }

    /// Takes one of the client's requests.
    pub fn note_request(&mut self, request: &Request<'_>) {
        if let Some(matcher) = self.in_force.iter().find(|matcher| matcher.matches(request)) {
            self.rule = Some(matcher.rule.clone());
            self.matched += 1;
        }
    }

    /// The incident in which it was held.
    pub fn incident(&self) -> Option<u32> {
        self.suspect.as_ref().map(|suspect| suspect.incident).or(self.rule.as_ref().map(|rule| rule.incident))
    }
}
