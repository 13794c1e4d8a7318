//! The rules in force, ready to be matched.

use std::sync::Once;

use botbuster_access::{Matcher, Rule, WHOLE_ADDRESS};
use botbuster_core::{Client, PatternError, Request, Trait};
use tracing::warn;

use crate::visit::Visit;

#[derive(Default)]
pub struct Rules {
    pub all: Vec<Rule>,
    matcher: Matcher,
}

impl Rules {
    pub fn new(all: Vec<Rule>) -> Result<Self, PatternError> {
        Ok(Self { matcher: Matcher::new(&all)?, all })
    }

    /// A rule that needs a trait which the web server has not told is left out.
    pub fn matching(&self, visit: &Visit) -> Vec<&Rule> {
        if self.all.is_empty() {
            return Vec::new();
        }
        let mut request = Request::new(0, Client::address(visit.address, WHOLE_ADDRESS), b"", b"");
        Trait::ALL.iter().for_each(|&part| request.set_text(part, visit.text(part)));
        let mut rules = Vec::from_iter(self.matcher.matches(&request).into_iter().map(|place| &self.all[place]));
        for &part in Trait::ALL.iter().filter(|&&part| !visit.is_told(part) && self.matcher.needs(part)) {
            warn_of_untold(part);
            rules.retain(|rule| rule.selector.pattern(part).is_none());
        }
        rules
    }
}

fn warn_of_untold(part: Trait) {
    static WARNINGS: [Once; Trait::ALL.len()] = [const { Once::new() }; _];
    WARNINGS[part as usize].call_once(|| {
        warn!(
            "the web server does not tell the gate a request's {}, so rules that name one are left out: \
             compare its config with the present recipe",
            part.name()
        );
    });
}
