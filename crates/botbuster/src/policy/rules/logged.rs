//! Rules tried on logged requests, which may lack what the gate knew.

use botbuster_core::{PatternError, Request, Selector, Trait};

use super::{Matcher, SiteRule};

/// Most logs have no host, and nor has the proxy's record of one application. There a rule goes by its other parts.
#[derive(Default)]
pub struct LogMatcher {
    with_host: Matcher,
    without_host: Matcher,
}

impl LogMatcher {
    pub fn new(rules: &[SiteRule]) -> Result<Self, PatternError> {
        let without_host = |rule: &SiteRule| {
            let others = rule.selector.patterns().filter(|&(part, _)| part != Trait::Host);
            let selector: Selector = others.map(|(part, pattern)| (part, pattern.into())).collect();
            SiteRule { selector: selector.within(rule.selector.networks().into()), ..rule.clone() }
        };
        let without_host = Matcher::new(&Vec::from_iter(rules.iter().map(without_host)))?;
        Ok(Self { with_host: Matcher::new(rules)?, without_host })
    }

    /// As [`Matcher::matches`].
    pub fn matches(&self, request: &Request<'_>) -> Vec<usize> {
        if request.host.is_empty() { &self.without_host } else { &self.with_host }.matches(request)
    }
}
