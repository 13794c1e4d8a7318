//! Picks requests by their traits. The detector's rules, the gate and the rate-limit files all go by this.

use std::collections::BTreeMap;

use regex::bytes::{Regex, RegexBuilder, RegexSet, RegexSetBuilder};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::networks::Networks;
use super::{Request, Trait};
use crate::Client;

/// The requests in which each of some regular expressions is found, each in one trait, and whose client is in one of
/// some networks. A part that is missing matches anything.
///
/// It is stored as a map from each [`Trait::name`] to its pattern, and from `networks` to a list of ranges.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Selector {
    /// In the order of [`Trait::ARRAY`].
    patterns: [Option<String>; Trait::ARRAY.len()],
    networks: Vec<Client>,
}

/// A pattern is no regular expression, or too large a one.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct PatternError(regex::Error);

impl Selector {
    /// The same, with `pattern` for `part`.
    pub fn with(mut self, part: Trait, pattern: String) -> Self {
        self.patterns[part as usize] = Some(pattern);
        self
    }

    /// The same, for only the clients in `networks`, which are made by [`Client::range`].
    pub fn within(mut self, networks: Vec<Client>) -> Self {
        self.networks = networks;
        self
    }

    /// The ranges that it is for, or none if it is for anyone.
    pub fn networks(&self) -> &[Client] {
        &self.networks
    }

    /// The pattern for `part`, if it has one.
    pub fn pattern(&self, part: Trait) -> Option<&str> {
        self.patterns[part as usize].as_deref()
    }

    /// Each pattern that it has, with its trait.
    pub fn patterns(&self) -> impl Iterator<Item = (Trait, &str)> {
        Trait::ARRAY.into_iter().filter_map(|part| Some((part, self.pattern(part)?)))
    }

    pub(crate) fn compile(&self) -> Result<Matcher, PatternError> {
        let compile = |(part, pattern)| Ok((part, RegexBuilder::new(pattern).unicode(false).build()?));
        let patterns = self.patterns().map(compile).collect::<Result<_, _>>().map_err(PatternError)?;
        Ok(Matcher { patterns, networks: Networks::new(&self.networks) })
    }
}

impl FromIterator<(Trait, String)> for Selector {
    fn from_iter<I: IntoIterator<Item = (Trait, String)>>(patterns: I) -> Self {
        patterns.into_iter().fold(Self::default(), |selector, (part, pattern)| selector.with(part, pattern))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Part {
    Pattern(String),
    Networks(Vec<String>),
}

impl Serialize for Selector {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let ranges =
            self.networks.iter().filter_map(Client::network).map(|(first, length)| format!("{first}/{length}"));
        let networks = (!self.networks.is_empty()).then(|| ("networks", Part::Networks(ranges.collect())));
        let patterns = self.patterns().map(|(part, pattern)| (part.name(), Part::Pattern(pattern.into())));
        serializer.collect_map(patterns.chain(networks).collect::<Vec<_>>())
    }
}

/// A part that is not known is an error, since without it the selector would match too much.
impl<'de> Deserialize<'de> for Selector {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let range = |text: &String| {
            let (address, length) = text.split_once('/')?;
            Some(Client::range(address.parse().ok()?, length.parse().ok()?))
        };
        let add = |selector: Self, (name, part): (String, Part)| {
            let known = match part {
                Part::Pattern(pattern) => {
                    Trait::ARRAY.into_iter().find(|one| one.name() == name).map(|one| selector.with(one, pattern))
                }
                Part::Networks(ranges) if name == "networks" => {
                    ranges.iter().map(range).collect::<Option<_>>().map(|all| selector.within(all))
                }
                Part::Networks(_) => None,
            };
            known.ok_or_else(|| D::Error::custom(format!("a rule's part {name:?} is not understood")))
        };
        BTreeMap::deserialize(deserializer)?.into_iter().try_fold(Self::default(), add)
    }
}

/// One compiled [`Selector`].
#[derive(Clone, Debug)]
pub struct Matcher {
    patterns: Vec<(Trait, Regex)>,
    networks: Networks,
}

impl Matcher {
    pub fn matches<'a>(&self, client: &Client, text: impl Fn(Trait) -> &'a [u8]) -> bool {
        self.networks.admit(client) && self.patterns.iter().all(|(part, pattern)| pattern.is_match(text(*part)))
    }
}

/// Many selectors, which are all tried in one pass over each trait of a request.
#[derive(Clone, Debug, Default)]
pub struct SelectorSet {
    /// Those of each selector.
    networks: Vec<Networks>,
    /// For each trait that some selector has, a pattern from every selector. The empty one matches anything.
    sets: Vec<(Trait, RegexSet)>,
}

impl SelectorSet {
    /// Compiles `selectors`.
    pub fn new(selectors: &[Selector]) -> Result<Self, PatternError> {
        let is_used = |part: &Trait| selectors.iter().any(|selector| selector.pattern(*part).is_some());
        let compile = |part: Trait| {
            let patterns = selectors.iter().map(|selector| selector.pattern(part).unwrap_or_default());
            Ok((part, RegexSetBuilder::new(patterns).unicode(false).build().map_err(PatternError)?))
        };
        let sets = Trait::ARRAY.into_iter().filter(is_used).map(compile).collect::<Result<_, _>>()?;
        Ok(Self { networks: selectors.iter().map(|one| Networks::new(&one.networks)).collect(), sets })
    }

    /// The places of the selectors that match `request`, in order.
    pub fn matches(&self, request: &Request<'_>) -> Vec<usize> {
        // Most requests match none, and this is the quick way to see that.
        if !self.sets.iter().all(|(part, set)| set.is_match(request.text(*part))) {
            return Vec::new();
        }
        let found: Vec<_> = self.sets.iter().map(|(part, set)| set.matches(request.text(*part))).collect();
        let is_match =
            |&place: &usize| found.iter().all(|one| one.matched(place)) && self.networks[place].admit(&request.client);
        (0..self.networks.len()).filter(is_match).collect()
    }
}

#[test]
fn a_set_matches_what_its_selectors_do() {
    let target = Selector::default().with(Trait::Target, "^/a".into());
    let selectors = [target.clone().with(Trait::Method, "^POST$".into()), target, Selector::default()];
    let set = SelectorSet::new(&selectors).unwrap();
    for (method, target, places) in [("POST", "/a", &[0, 1, 2][..]), ("GET", "/a?b", &[1, 2]), ("POST", "/b/a", &[2])] {
        let request = Request::new(0, crate::Client::name("a"), method.as_bytes(), target.as_bytes());
        let is_match =
            |&place: &usize| selectors[place].compile().unwrap().matches(&request.client, |part| request.text(part));
        assert_eq!(set.matches(&request), places);
        assert_eq!((0..3).filter(is_match).collect::<Vec<_>>(), places);
    }
}
