//! Finds the rules that match a request, however it spells its path.

use std::borrow::Cow;
use std::collections::BTreeMap;

use botbuster_core::{PatternError, Request, Selector, SelectorSet, Trait};

use super::{Action, SiteRule};
use crate::policy::target;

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
    pub fn new(rules: &[SiteRule]) -> Result<Self, PatternError> {
        let mut places = BTreeMap::<Kind, Vec<usize>>::new();
        for (place, SiteRule { selector, action, .. }) in rules.iter().enumerate() {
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
            let as_routed = read_as(target::escaped(&target::routed(request.target)).as_bytes());
            found.retain(|index| as_routed.contains(index) && target::is_plain(request.target));
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::{Draft, Origin};
    use super::*;

    fn matches(draft: serde_json::Value, target: &str) -> bool {
        let rule = serde_json::from_value::<Draft>(draft).unwrap().check(Origin::Hand, 0).unwrap();
        Matcher::new(&[rule]).unwrap().matches(&Request::new(0, "192.0.2.1".into(), b"GET", target.as_bytes())) == [0]
    }

    #[test]
    fn an_allowance_opens_only_what_it_names() {
        let allows = |target| matches(json!({ "action": "allow", "path": "/feed" }), target);
        for target in ["/feed", "/feed/", "/feed/atom.xml", "/feed?from=../a%20b", "/feed/caf%c3%a9", "http://a/feed"] {
            assert!(allows(target), "{target}");
        }
        let ways_out = ["/feed/../search", "/feed/%2e%2e/search", "/feed/..;/search", "/feed/%252e%252e/search"];
        let others = ["/feedback", r"/feed/..\search", "/feed%2fx", "//feed/search", "/search/../feed", "/a?/feed"];
        ways_out.into_iter().chain(others).for_each(|target| assert!(!allows(target), "{target}"));
        let by_ending = |target| matches(json!({ "action": "allow", "patterns": { "path": r"^[^?]*\.rss$" } }), target);
        assert_eq!(["/a.rss", "/search#.rss", "/search;.rss"].map(by_ending), [true, false, false]);
    }

    #[test]
    fn no_spelling_slips_past_a_denial() {
        let denies = |target| matches(json!({ "action": "deny", "path": "/admin" }), target);
        let routed = ["/admin", "/%61dmin", "//admin", "/feed/../admin", "/feed/%2e%2e/admin", "http://a/admin"];
        let loose = ["/;a/admin", "/x/..;/admin", r"/x\..\admin", "/%2561dmin", "/%61dmin#/../x", "/%61dmin/../x"];
        routed.into_iter().chain(loose).for_each(|target| assert!(denies(target), "{target}"));
        ["/", "/a/admin", "/a?/../admin"].into_iter().for_each(|target| assert!(!denies(target), "{target}"));
        for path in ["/café", "/caf%c3%a9", "/%63af%C3%A9"] {
            assert!(matches(json!({ "action": "deny", "path": path }), "/c%61f%c3%A9"), "{path}");
        }
    }
}
