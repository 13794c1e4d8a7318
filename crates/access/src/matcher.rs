//! Finds the rules that match a request, however it spells its path.

use std::borrow::Cow;
use std::collections::BTreeMap;

use botbuster_core::{PatternError, Request, Selector, SelectorSet, Trait};

use crate::rule::{Action, Rule};
use crate::target;

/// Rules that name the same traits are tried together, in one pass over each. So a request costs as much for a
/// hundred such rules as for one.
#[derive(Default)]
pub struct Matcher {
    groups: Vec<Group>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Kind {
    traits: Vec<Trait>,
    has_networks: bool,
    allows: bool,
}

struct Group {
    kind: Kind,
    /// Where each selector's rule is among all.
    places: Vec<usize>,
    selectors: SelectorSet,
    /// All of their networks as one, to turn most clients away in one search.
    networks: Option<SelectorSet>,
}

impl Matcher {
    pub fn new(rules: &[Rule]) -> Result<Self, PatternError> {
        let mut places = BTreeMap::<Kind, Vec<usize>>::new();
        for (place, Rule { selector, action, .. }) in rules.iter().enumerate() {
            let traits = selector.patterns().map(|(part, _)| part).collect();
            let kind = Kind { traits, has_networks: !selector.networks().is_empty(), allows: *action == Action::Allow };
            places.entry(kind).or_default().push(place);
        }
        let group = |(kind, places): (Kind, Vec<usize>)| {
            let selectors: Vec<Selector> = places.iter().map(|&place| rules[place].selector.clone()).collect();
            let all = Selector::default().within(selectors.iter().flat_map(Selector::networks).cloned().collect());
            let networks = kind.has_networks.then(|| SelectorSet::new(&[all])).transpose()?;
            Ok(Group { kind, places, selectors: SelectorSet::new(&selectors)?, networks })
        };
        Ok(Self { groups: places.into_iter().map(group).collect::<Result<_, _>>()? })
    }

    /// Whether any rule has a pattern for `part`.
    pub fn needs(&self, part: Trait) -> bool {
        self.groups.iter().any(|group| group.kind.traits.contains(&part))
    }

    /// The places of the rules that match, in order. Give the whole address as the client, since a rule may name one.
    pub fn matches(&self, request: &Request<'_>) -> Vec<usize> {
        if self.groups.is_empty() {
            return Vec::new();
        }
        let (sent, host) = (target::without_origin(request.target), target::bare_host(request.host));
        // Some applications take `post` for `POST`.
        let is_upper = !request.method.iter().any(u8::is_ascii_lowercase);
        let method: Cow<'_, [u8]> =
            if is_upper { request.method.into() } else { request.method.to_ascii_uppercase().into() };
        let mut request = request.clone();
        (request.method, request.target, request.host) = (&method, &sent, &host);
        (request.agent, request.referer) = (target::as_logged(request.agent), target::as_logged(request.referer));
        let others = target::other_readings(&sent);
        let mut places = Vec::new();
        for group in &self.groups {
            places.extend(group.matches(&request, &others).into_iter().map(|index| group.places[index]));
        }
        places.sort_unstable();
        places.dedup();
        places
    }
}

impl Group {
    /// A rule that holds needs only one reading of the target to match. An allowance needs a target with no doubt in it.
    fn matches(&self, request: &Request<'_>, other_readings: &[Vec<u8>]) -> Vec<usize> {
        if self.networks.as_ref().is_some_and(|networks| networks.matches(request).is_empty()) {
            return Vec::new();
        }
        let mut found = self.selectors.matches(request);
        if !self.kind.traits.contains(&Trait::Target) {
            return found;
        }
        let read_as = |reading: &[u8]| {
            let mut request = request.clone();
            request.target = reading;
            self.selectors.matches(&request)
        };
        if !self.kind.allows {
            found.extend(other_readings.iter().flat_map(|reading| read_as(reading)));
        } else if !found.is_empty() {
            let as_normalized = read_as(target::as_in_rules(&target::normalized(request.target)).as_bytes());
            found.retain(|index| as_normalized.contains(index) && target::is_unambiguous(request.target));
        }
        found
    }
}

/// Matches logged requests. Most logs have no host, and there a rule goes by its other parts.
#[derive(Default)]
pub struct LogMatcher {
    with_host: Matcher,
    without_host: Matcher,
}

impl LogMatcher {
    pub fn new(rules: &[Rule]) -> Result<Self, PatternError> {
        let without_host = |rule: &Rule| {
            let others = rule.selector.patterns().filter(|&(part, _)| part != Trait::Host);
            let selector: Selector = others.map(|(part, pattern)| (part, pattern.into())).collect();
            Rule { selector: selector.within(rule.selector.networks().into()), ..rule.clone() }
        };
        let without_host = Matcher::new(&Vec::from_iter(rules.iter().map(without_host)))?;
        Ok(Self { with_host: Matcher::new(rules)?, without_host })
    }

    /// As [`Matcher::matches`].
    pub fn matches(&self, request: &Request<'_>) -> Vec<usize> {
        if request.host.is_empty() { &self.without_host } else { &self.with_host }.matches(request)
    }
}
