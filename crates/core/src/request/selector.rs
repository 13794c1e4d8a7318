//! Picks requests by their traits. The detector's rules, the gate and the rate-limit files all go by this.

use regex::bytes::{Regex, RegexBuilder, RegexSet, RegexSetBuilder};

use super::{Request, Trait};

/// The requests in which each of some regular expressions is found, each in one trait. With none, all requests.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Selector {
    /// In the order of [`Trait::ALL`].
    patterns: [Option<String>; Trait::ALL.len()],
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

    /// The pattern for `part`, if it has one.
    pub fn pattern(&self, part: Trait) -> Option<&str> {
        self.patterns[part as usize].as_deref()
    }

    /// Each pattern that it has, with its trait.
    pub fn patterns(&self) -> impl Iterator<Item = (Trait, &str)> {
        Trait::ALL.into_iter().filter_map(|part| Some((part, self.pattern(part)?)))
    }

    pub(crate) fn compile(&self) -> Result<Matcher, PatternError> {
        let compile = |(part, pattern)| Ok((part, RegexBuilder::new(pattern).unicode(false).build()?));
        self.patterns().map(compile).collect::<Result<_, _>>().map(Matcher).map_err(PatternError)
    }
}

impl FromIterator<(Trait, String)> for Selector {
    fn from_iter<I: IntoIterator<Item = (Trait, String)>>(patterns: I) -> Self {
        patterns.into_iter().fold(Self::default(), |selector, (part, pattern)| selector.with(part, pattern))
    }
}

/// One compiled [`Selector`].
pub struct Matcher(Vec<(Trait, Regex)>);

impl Matcher {
    pub fn matches<'a>(&self, text: impl Fn(Trait) -> &'a [u8]) -> bool {
        self.0.iter().all(|(part, pattern)| pattern.is_match(text(*part)))
    }
}

/// Many selectors, which are all tried in one pass over each trait of a request.
#[derive(Clone, Debug, Default)]
pub struct SelectorSet {
    count: usize,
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
        let sets = Trait::ALL.into_iter().filter(is_used).map(compile).collect::<Result<_, _>>()?;
        Ok(Self { count: selectors.len(), sets })
    }

    /// The places of the selectors that match `request`, in order.
    pub fn matches(&self, request: &Request<'_>) -> Vec<usize> {
        // Most requests match none, and this is the quick way to see that.
        if !self.sets.iter().all(|(part, set)| set.is_match(request.text(*part))) {
            return Vec::new();
        }
        let found: Vec<_> = self.sets.iter().map(|(part, set)| set.matches(request.text(*part))).collect();
        (0..self.count).filter(|&place| found.iter().all(|matches| matches.matched(place))).collect()
    }
}

#[test]
fn a_set_matches_what_its_selectors_do() {
    let target = Selector::default().with(Trait::Target, "^/a".into());
    let selectors = [target.clone().with(Trait::Method, "^POST$".into()), target, Selector::default()];
    let set = SelectorSet::new(&selectors).unwrap();
    for (method, target, places) in [("POST", "/a", &[0, 1, 2][..]), ("GET", "/a?b", &[1, 2]), ("POST", "/b/a", &[2])] {
        let request = Request::new(0, crate::Client::name("a"), method.as_bytes(), target.as_bytes());
        let is_match = |&place: &usize| selectors[place].compile().unwrap().matches(|part| request.text(part));
        assert_eq!(set.matches(&request), places);
        assert_eq!((0..3).filter(is_match).collect::<Vec<_>>(), places);
    }
}
