//! The selectors that are worth trying on some requests, each with its plain words.

use super::patterns::{self, MAX_LENGTH, shown};
use super::{Weighted, agents, heaviest, share};
use crate::detector::traffic::Sample;
use crate::{Selector, Trait};

/// Patterns are drawn from this many requests. This many of the heaviest are tried for the target, and for another trait.
const DRAWN: usize = 200;
const TARGETS: usize = 32;
const OTHERS: usize = 2;
/// A browser is old if it is this many versions behind the visitors'. Each takes about a month.
const OLD_VERSIONS: [u32; 2] = [10, 30];
/// A fingerprint is tried if this share of the requests that a rule must spare have one.
const FINGERPRINTED_SHARE: f64 = 0.8;
/// Bytes of a text that a pattern is made from. Each may take four in the pattern.
const MAX_TEXT: usize = MAX_LENGTH / 4 - 1;

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Candidate {
    pub selector: Selector,
    /// What follows "Requests".
    pub words: String,
    /// Its networks have a name.
    pub is_owner: bool,
}

impl Candidate {
    pub fn new(selector: Selector, words: String) -> Self {
        Self { selector, words, is_owner: false }
    }

    fn of(part: Trait, pattern: String, words: String) -> Self {
        Self::new(Selector::default().with(part, pattern), words)
    }

    /// The requests that both are for. `None` if both go by the same trait.
    pub fn and(&self, other: &Self) -> Option<Self> {
        let mut selector = self.selector.clone();
        for (part, pattern) in other.selector.patterns() {
            selector = selector.pattern(part).is_none().then(|| selector.with(part, pattern.into()))?;
        }
        if let networks @ [_, ..] = other.selector.networks() {
            selector = selector.networks().is_empty().then(|| selector.within(networks.into()))?;
        }
        Some(Self {
            selector,
            words: format!("{}, {}", self.words, other.words),
            is_owner: self.is_owner || other.is_owner,
        })
    }
}

fn exactly(part: Trait, text: &[u8], words: &str) -> Option<Candidate> {
    let pattern = patterns::literal(text).filter(|_| (1..=MAX_TEXT).contains(&text.len()))?;
    Some(Candidate::of(part, format!("^{pattern}$"), format!("{words} {}", shown(text))))
}

pub fn host(sample: &Sample) -> Option<Candidate> {
    exactly(Trait::Host, sample.text.get(Trait::Host), "to")
}

pub fn crawler(name: &str) -> Candidate {
    Candidate::of(Trait::Agent, name.into(), format!("from the crawler {name}"))
}

/// The `most` candidates with the most weight, among those that each request gives.
fn best<I: IntoIterator<Item = Candidate>>(
    wanted: &[Weighted<'_>],
    most: usize,
    of: impl Fn(&Sample) -> I,
) -> Vec<Candidate> {
    let drawn = wanted.iter().step_by(wanted.len().div_ceil(DRAWN).max(1));
    heaviest(drawn.flat_map(|&(sample, weight)| of(sample).into_iter().map(move |one| (one, weight))), most)
}

pub fn targets(wanted: &[Weighted<'_>]) -> Vec<Candidate> {
    best(wanted, TARGETS, |sample| {
        // Nearly everything is a GET, so to name it would narrow nothing.
        let method = Some(sample.text.get(Trait::Method)).filter(|&method| method != b"GET");
        let method = method.and_then(|method| exactly(Trait::Method, method, "by"));
        let targets = patterns::for_target(sample.text.get(Trait::Target)).into_iter();
        targets.filter_map(move |(pattern, words)| {
            let target = Candidate::of(Trait::Target, pattern, words);
            method.as_ref().map_or(Some(target.clone()), |method| target.and(method))
        })
    })
}

/// Agents, referers and fingerprints that could be a rule alone.
pub fn claims(wanted: &[Weighted<'_>], spared: &[&Sample]) -> Vec<Candidate> {
    let agent = |sample: &Sample| {
        let agent = sample.text.get(Trait::Agent);
        let program = |name| Candidate::of(Trait::Agent, format!("^{name}"), format!("from the program {name}"));
        let whole = || {
            // The versions of a browser's agent are at its end, which a sample may lack.
            let pattern = patterns::literal(agent).filter(|pattern| (2..MAX_LENGTH).contains(&pattern.len()))?;
            Some(Candidate::of(Trait::Agent, format!("^{pattern}"), format!("with the agent {}", shown(agent))))
        };
        agents::crawler(agent).map(crawler).or_else(|| agents::program(agent).map(program)).or_else(whole)
    };
    let referer = |sample: &Sample| {
        let referer = sample.text.get(Trait::Referer);
        let site = &referer[..(0..referer.len()).filter(|&place| referer[place] == b'/').nth(2)? + 1];
        Some(Candidate::of(
            Trait::Referer,
            format!("^{}", patterns::literal(site)?),
            format!("referred by {}", shown(site)),
        ))
    };
    [best(wanted, OTHERS, agent), best(wanted, OTHERS, referer), old_browsers(spared), fingerprints(wanted, spared)]
        .concat()
}

fn fingerprints(wanted: &[Weighted<'_>], spared: &[&Sample]) -> Vec<Candidate> {
    // A past from another server's log has none, and beside it the fingerprint of every visitor would seem to be a bot's.
    if share(spared, |_, sample| !sample.text.get(Trait::Ja4).is_empty()) < FINGERPRINTED_SHARE {
        return Vec::new();
    }
    best(wanted, OTHERS, |sample| exactly(Trait::Ja4, sample.text.get(Trait::Ja4), "with the TLS fingerprint"))
}

fn old_browsers(spared: &[&Sample]) -> Vec<Candidate> {
    let usual = |browser: &'static str| {
        let drawn = spared.iter().step_by(spared.len().div_ceil(DRAWN).max(1));
        let mut versions: Vec<u32> =
            drawn.filter_map(|one| agents::version(one.text.get(Trait::Agent), browser)).collect();
        versions.sort_unstable();
        Some((browser, *versions.get(versions.len() / 2)?))
    };
    let usual: Vec<_> = agents::DATED_BROWSERS.into_iter().filter_map(usual).collect();
    let older = |behind: u32| {
        let limits = usual.iter().map(|&(browser, version)| (browser, version.saturating_sub(behind) / 10 * 10));
        let (patterns, words): (Vec<_>, Vec<_>) = limits
            .filter(|&(_, limit)| limit > 0)
            .map(|(browser, limit)| (agents::older_than(browser, limit), format!("{browser} {limit}")))
            .unzip();
        let words = format!("from browsers older than {}", words.join(" or "));
        (!patterns.is_empty()).then(|| Candidate::of(Trait::Agent, patterns.join("|"), words))
    };
    OLD_VERSIONS.into_iter().filter_map(older).collect()
}

/// Traits that say too little to be a rule alone.
pub fn narrowing(wanted: &[Weighted<'_>]) -> Vec<Candidate> {
    let protocol = |sample: &Sample| exactly(Trait::Protocol, sample.text.get(Trait::Protocol), "over");
    [best(wanted, 1, protocol), best(wanted, OTHERS, host)].concat()
}
