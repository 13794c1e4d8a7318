//! Finds the logged requests that were within an allowance. It spends each budget again, by the log's clock.

use anyhow::Result;
use botbuster_access::{LogMatcher, Rule, TokenBucket, WHOLE_ADDRESS};
use botbuster_logs::Request;

use crate::feed::Input;

#[derive(Default)]
pub struct Allowances {
    rules: Vec<(Rule, TokenBucket)>,
    matcher: LogMatcher,
}

impl Allowances {
    pub fn new(rules: &[Rule]) -> Result<Self> {
        let matcher = LogMatcher::new(rules)?;
        Ok(Self { rules: rules.iter().map(|rule| (rule.clone(), TokenBucket::default())).collect(), matcher })
    }

    /// Cuts the requests that are within an allowance out of `input`.
    pub fn take_out(&mut self, input: &mut Input) {
        if !self.rules.is_empty() {
            input.cut_out(|request| self.allows(request));
        }
    }

    fn allows(&mut self, request: &Request<'_>) -> bool {
        let request = botbuster_access::for_detector(request, WHOLE_ADDRESS);
        self.matcher.matches(&request).into_iter().any(|place| {
            let (rule, bucket) = &mut self.rules[place];
            rule.rate().is_none_or(|rate| bucket.try_take(1.0, rate, request.time as f64))
        })
    }
}
