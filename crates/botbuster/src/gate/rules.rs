//! Finds the rule that holds a request, and how firmly.

use std::cell::Cell;

use botbuster_core::detector::{Rule, When};
use botbuster_core::{PatternError, Request, SelectorSet, Trait};

use super::visit::Visit;
use crate::policy::Exemption;
use crate::policy::holds::is_by_hand;
use crate::policy::target::{self, as_logged};
use crate::text::warn_once;

/// How firmly a request is held, the firmest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Force {
    /// The operator added the rule at this time. Then no swarm is known, and a pass is enough.
    ByHand(i64),
    /// The operator has made a rule of the detector hold whatever the application's state.
    Adopted,
    /// As the incident's verdict says.
    Verdict,
    /// It only goes to the back, where the governor turns it away if there is no room.
    UnderStrain,
}

#[derive(Default)]
pub struct Rules {
    /// As the detector or the operator gave them.
    pub all: Vec<Rule>,
    pub adopted: Vec<u32>,
    selectors: SelectorSet,
    has_warned: Cell<bool>,
}

impl Rules {
    pub fn new(all: Vec<Rule>, adopted: Vec<u32>) -> Result<Self, PatternError> {
        let selectors = SelectorSet::new(&all.iter().map(Rule::selector).collect::<Vec<_>>())?;
        Ok(Self { all, adopted, selectors, has_warned: Cell::new(false) })
    }

    pub fn force(&self, rule: &Rule) -> Force {
        match rule.when {
            _ if is_by_hand(rule) => Force::ByHand(rule.at),
            _ if self.adopted.contains(&rule.id) => Force::Adopted,
            When::Always => Force::Verdict,
            _ => Force::UnderStrain,
        }
    }

    /// Those that match. A rule may spell its target as it was sent, as it is routed, or as a browser escapes that.
    pub fn matching(&self, visit: &Visit<'_>) -> Vec<&Rule> {
        if self.all.is_empty() {
            return Vec::new();
        }
        self.warn_if_left_out(visit);
        let escaped = target::escaped(&visit.routed);
        let mut spellings = vec![&visit.target[..], &visit.routed, escaped.as_bytes()];
        spellings.dedup();
        let matches = |target| {
            let mut request = Request::new(0, visit.client.clone(), visit.method, target);
            (request.agent, request.referer) = (as_logged(visit.agent), as_logged(visit.referer));
            request.host = visit.host.as_deref().unwrap_or_default();
            request.protocol = visit.protocol.unwrap_or_default();
            self.selectors.matches(&request)
        };
        let matched = spellings.into_iter().flat_map(matches).map(|place| &self.all[place]);
        matched.filter(|rule| untold_part(rule, visit).is_none()).collect()
    }

    /// Warns of a rule that needs more than the web server has told of `visit`.
    fn warn_if_left_out(&self, visit: &Visit<'_>) {
        if !self.has_warned.get()
            && let Some(part) = self.all.iter().find_map(|rule| untold_part(rule, visit))
        {
            self.has_warned.set(true);
            let part = part.name();
            warn_once(format!(
                "the web server does not tell the gate a request's {part}, so rules that name one are left out: \
                 compare its config with the present recipe"
            ));
        }
    }
}

fn untold_part(rule: &Rule, visit: &Visit<'_>) -> Option<Trait> {
    let parts = [(Trait::Host, visit.host.is_some()), (Trait::Protocol, visit.protocol.is_some())];
    parts.into_iter().find(|&(part, is_told)| !is_told && rule.more.pattern(part).is_some()).map(|(part, _)| part)
}

/// Whether `rule` lets a client by that has `exemption`. A plain rule is for requests, whoever sends them.
pub fn spares(rule: &Rule, exemption: Exemption) -> bool {
    match exemption {
        // A CDN carries scrapers as well as visitors, so only its own address must not count against them.
        Exemption::Cdn => !rule.more.networks().is_empty(),
        _ => !rule.is_plain(),
    }
}
