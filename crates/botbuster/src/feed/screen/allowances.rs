//! Finds the logged requests that were within an allowance. It spends each budget again, by the log's clock.

use anyhow::Result;
use botbuster_logs::{Parcel, Request};

use crate::policy::budget::Budget;
use crate::policy::rules::{LogMatcher, SiteRule};
use crate::policy::{self, WHOLE_ADDRESS};

#[derive(Default)]
pub struct Allowances {
    rules: Vec<(SiteRule, Budget)>,
    matcher: LogMatcher,
}

impl Allowances {
    pub fn new(rules: &[SiteRule]) -> Result<Self> {
        let matcher = LogMatcher::new(rules)?;
        Ok(Self { rules: rules.iter().map(|rule| (rule.clone(), Budget::default())).collect(), matcher })
    }

    /// Cuts the requests that are within an allowance out of `parcel`.
    pub fn take_out(&mut self, parcel: &mut Parcel) {
        if self.rules.is_empty() {
            return;
        }
        for (batch, range) in std::mem::take(parcel) {
            let mut start = range.start;
            let allowed = range.clone().filter(|&index| self.allows(&batch.get(index)));
            for end in allowed.chain([range.end]) {
                parcel.extend((start < end).then(|| (batch.clone(), start..end)));
                start = end + 1;
            }
        }
    }

    fn allows(&mut self, request: &Request<'_>) -> bool {
        let request = policy::for_detector(request, WHOLE_ADDRESS);
        self.matcher.matches(&request).into_iter().any(|place| {
            let (rule, budget) = &mut self.rules[place];
            rule.limit().is_none_or(|limit| budget.spend(1.0, limit, request.time as f64))
        })
    }
}
