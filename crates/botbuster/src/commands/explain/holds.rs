//! Follows the suspicions and rules that touch one client.

use botbuster_core::detector::{Decision, Request, Rule, Suspect, Verdict};
use botbuster_core::{Client, SelectorSet};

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
    selector: SelectorSet,
}

impl Matcher {
    fn new(rule: &Rule) -> Option<Self> {
        Some(Self { rule: rule.clone(), selector: SelectorSet::new(&[rule.selector()]).ok()? })
    }

    fn matches(&self, request: &Request<'_>) -> bool {
        request.time <= self.rule.until && !self.selector.matches(request).is_empty()
    }
}

impl Holds {
    pub fn note_decision(&mut self, decision: &Decision, client: &Client) {
        match decision {
            Decision::Suspect(suspect) if suspect.client == *client => {
                (self.suspect, self.cleared_at) = (Some(suspect.clone()), None);
            }
            Decision::Rule(rule) | Decision::TraitRule(rule) => {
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
