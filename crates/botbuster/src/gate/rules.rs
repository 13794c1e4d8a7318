//! The rules in force, and how firmly each holds a request.

use std::sync::atomic::{AtomicBool, Ordering};

use botbuster_core::detector::{Rule, When};
use botbuster_core::{Client, PatternError, Request, Trait};

use super::visit::Visit;
use crate::policy::WHOLE_ADDRESS;
use crate::policy::holds::{HEADROOM, is_by_hand};
use crate::policy::rules::{Matcher, Origin, SiteRule};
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

/// What the gate needs of a rule that challenges, beyond the rule itself.
#[derive(Clone, Copy)]
pub struct Grip {
    pub force: Force,
    /// Requests a second that it would match in calm times.
    pub calm_rate: f64,
}

/// The rules as the store has them.
#[derive(Clone, Default, PartialEq)]
pub struct Sources {
    pub own: Vec<SiteRule>,
    /// Those that lapse, and the numbers of those that hold always until then.
    pub holds: Vec<Rule>,
    pub adopted: Vec<u32>,
}

#[derive(Default)]
pub struct Rules {
    pub sources: Sources,
    all: Vec<SiteRule>,
    grips: Vec<Grip>,
    matcher: Matcher,
    /// What some rule needs, and a web server may not tell. Each is taken out once it has been warned of.
    needs_host: AtomicBool,
    needs_protocol: AtomicBool,
}

impl Rules {
    pub fn new(sources: Sources) -> Result<Self, PatternError> {
        let of_own = |rule: &SiteRule| Grip {
            force: if rule.origin == Origin::Adopted { Force::Adopted } else { Force::ByHand(rule.since) },
            calm_rate: f64::from(rule.budget.unwrap_or(0)) / HEADROOM,
        };
        let of_hold = |rule: &Rule| Grip { force: force(rule, &sources.adopted), calm_rate: rule.calm_rate };
        let grips = sources.own.iter().map(of_own).chain(sources.holds.iter().map(of_hold)).collect();
        let all: Vec<SiteRule> = sources.own.iter().cloned().chain(sources.holds.iter().map(SiteRule::from)).collect();
        let matcher = Matcher::new(&all)?;
        let [needs_host, needs_protocol] =
            [Trait::Host, Trait::Protocol].map(|part| AtomicBool::new(matcher.needs(part)));
        Ok(Self { sources, all, grips, matcher, needs_host, needs_protocol })
    }

    pub fn has(&self, id: u32) -> bool {
        self.all.iter().any(|rule| rule.id == id)
    }

    /// Those that match, the operator's first. One of the operator's for times of strain is left out in other times.
    pub fn matching(&self, visit: &Visit<'_>, is_strained: bool) -> impl Iterator<Item = (&SiteRule, Grip)> {
        self.warn_if_left_out(visit);
        let mut request = Request::new(0, Client::address(visit.address, WHOLE_ADDRESS), visit.method, &visit.target);
        (request.agent, request.referer) = (visit.agent, visit.referer);
        (request.host, request.protocol) =
            (visit.host.as_deref().unwrap_or_default(), visit.protocol.unwrap_or_default());
        let matched = self.matcher.matches(&request).into_iter();
        let is_awake = move |&place: &usize| {
            is_strained || place >= self.sources.own.len() || self.all[place].when == When::Always
        };
        let awake = matched.filter(is_awake).map(|place| (&self.all[place], self.grips[place]));
        awake.filter(|(rule, _)| untold(visit).all(|part| rule.selector.pattern(part).is_none()))
    }

    /// Warns of a rule that needs more than the web server has told of `visit`.
    fn warn_if_left_out(&self, visit: &Visit<'_>) {
        for part in untold(visit) {
            let is_needed = if part == Trait::Host { &self.needs_host } else { &self.needs_protocol };
            if is_needed.load(Ordering::Relaxed) && is_needed.swap(false, Ordering::Relaxed) {
                warn_once(format!(
                    "the web server does not tell the gate a request's {}, so rules that name one are left out: \
                     compare its config with the present recipe",
                    part.name()
                ));
            }
        }
    }
}

fn force(rule: &Rule, adopted: &[u32]) -> Force {
    match rule.when {
        _ if is_by_hand(rule) => Force::ByHand(rule.at),
        _ if adopted.contains(&rule.id) => Force::Adopted,
        When::Always => Force::Verdict,
        _ => Force::UnderStrain,
    }
}

/// The traits that the web server has not told.
fn untold(visit: &Visit<'_>) -> impl Iterator<Item = Trait> {
    let parts = [(Trait::Host, visit.host.is_some()), (Trait::Protocol, visit.protocol.is_some())];
    parts.into_iter().filter(|&(_, is_told)| !is_told).map(|(part, _)| part)
}
