//! Finds the few rules that a person would write for some requests.
//!
//! Rules are taken greedily: each time the one that covers most of what is left, for what it touches of the requests
//! that are to be spared. Both are counted by running the very patterns that a server will run.

pub mod agents;
mod candidates;
mod networks;
mod patterns;
#[cfg(test)]
mod tests;

use std::hash::Hash;
use std::net::IpAddr;

use ahash::AHashMap;
use rayon::prelude::*;

use super::terms::Owner;
use super::traffic::Sample;
use super::tuning;
use crate::request::{Matcher, Selector, Trait};
use candidates::Candidate;

/// A rule is made from at least this many requests.
const MIN_SAMPLES: usize = 30;
/// Fewer of the visitors' pages than this may match a rule by chance.
const TELLING_PAGES: usize = 3;
/// No rule may match this share of the visitors' pages. It is about twice the largest budget for all their requests.
const MANY_PAGES_SHARE: f64 = 1.0 / 3.0;
/// More than these would add cost and no certainty.
const MAX_WANTED: usize = 1000;
const MAX_SPARED: usize = 2000;
/// This many of the candidates that cover most are also tried together with another.
const PAIRED: usize = 8;
/// A second part must leave this share of what the first covers. Less is a slice of the same, at the same cost to a visitor.
const NARROWED_SHARE: f64 = 0.8;
/// A wider or longer rule must cover this much more than a plain one, as a ratio: a sample may miss what it touches.
const WIDER_MARGIN: f64 = 1.03;
/// A rule names a host if this share of its requests go there, and the site has others.
const HOST_SHARE: f64 = 0.95;

/// A sampled request, and how much it counts.
pub type Weighted<'a> = (&'a Sample, f64);
/// The caller's database of who owns an address.
pub type Owners = dyn Fn(IpAddr) -> Option<Owner> + Send + Sync;

/// A rule, and what it was measured to do.
#[derive(Clone, Debug)]
pub struct Choice {
    pub selector: Selector,
    pub matcher: Matcher,
    pub words: String,
    /// The share of [`RuleSamples::total`] that it matches and no earlier rule does.
    pub coverage: f64,
    /// The share that it matches of the requests to be spared, and how many those are.
    pub spared_share: f64,
    pub spared_requests: u32,
}

/// The requests that rules are made from and tried on.
pub struct RuleSamples<'a> {
    pub wanted: Vec<Weighted<'a>>,
    /// The weight that a rule's coverage is a share of.
    pub total: f64,
    /// Calm requests, or those of visitors.
    pub spared: Vec<&'a Sample>,
    /// With fewer of those than this, no rule is given.
    pub fewest_spared: usize,
    /// The share of those that the rules may match together.
    pub budget: f64,
    /// `false` if the addresses may be those of proxies.
    pub may_name_networks: bool,
    pub owners: Option<&'a Owners>,
}

/// A candidate, with whether it matches each wanted and each spared request.
#[derive(Clone)]
struct Tried {
    candidate: Candidate,
    wanted: Vec<bool>,
    spared: Vec<bool>,
}

pub fn matches(matcher: &Matcher, sample: &Sample) -> bool {
    matcher.matches(&sample.client, |part| sample.text.get(part))
}

/// The share of the requests that `samples` stand for, of those that pass `test`.
pub fn share(samples: &[&Sample], test: impl Fn(usize, &Sample) -> bool) -> f64 {
    let passing = samples.iter().enumerate().filter(|&(place, sample)| test(place, sample));
    let weight = |sample: &&Sample| f64::from(sample.text.weight);
    passing.fold(0.0, |sum, (_, sample)| sum + weight(sample)) / samples.iter().map(weight).sum::<f64>().max(1.0)
}

/// The `most` keys with the most weight, the heaviest first.
pub fn heaviest<K: Hash + Ord>(weighted: impl Iterator<Item = (K, f64)>, most: usize) -> Vec<K> {
    let mut weights = AHashMap::<K, f64>::new();
    weighted.for_each(|(key, weight)| *weights.entry(key).or_default() += weight);
    let mut weights: Vec<(K, f64)> = weights.into_iter().collect();
    weights.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
    weights.into_iter().take(most).map(|(key, _)| key).collect()
}

/// The rule for a crawler by its name, if it covers the share `least` of the weight `total`.
pub fn for_crawler(name: &str, wanted: &[Weighted<'_>], total: f64, least: f64, spared: &[&Sample]) -> Option<Choice> {
    let mut rule = choice(candidates::crawler(name), 0.0, 0.0, spared)?;
    let matched = wanted.iter().filter(|(sample, _)| matches(&rule.matcher, sample));
    rule.coverage =
        Some(matched.map(|(_, weight)| weight).sum::<f64>() / total).filter(|&coverage| coverage >= least)?;
    rule.spared_share = share(spared, |_, sample| matches(&rule.matcher, sample));
    Some(rule)
}

fn choice(candidate: Candidate, coverage: f64, spared_share: f64, spared: &[&Sample]) -> Option<Choice> {
    let (matcher, words) = (candidate.selector.compile().ok()?, format!("Requests {}", candidate.words));
    Some(Choice {
        selector: candidate.selector,
        matcher,
        words,
        coverage,
        spared_share,
        spared_requests: spared.len() as u32,
    })
}

/// At most `most` rules, each of which covers at least the share `least`.
pub fn choose(material: &RuleSamples<'_>, most: usize, least: f64, tuning: &tuning::Rules) -> Vec<Choice> {
    if material.spared.len() < material.fewest_spared || material.wanted.len() < MIN_SAMPLES {
        return Vec::new();
    }
    let step = material.wanted.len().div_ceil(MAX_WANTED);
    let mut wanted: Vec<Weighted<'_>> =
        material.wanted.iter().step_by(step).map(|&(sample, weight)| (sample, weight * step as f64)).collect();
    let spared: Vec<&Sample> =
        material.spared.iter().step_by(material.spared.len().div_ceil(MAX_SPARED)).copied().collect();
    let coverage = |tried: &Tried, wanted: &[Weighted<'_>]| {
        let matched = wanted.iter().zip(&tried.wanted).filter(|(_, is_match)| **is_match);
        matched.fold(0.0, |sum, ((_, weight), _)| sum + weight) / material.total
    };
    let mut all = try_candidates(material, &wanted, &spared, |tried| coverage(tried, &wanted), least);
    all.retain(|tried| coverage(tried, &wanted) >= least && !matches_many_pages(tried, &spared));
    let costs: Vec<f64> = all.iter().map(|tried| share(&spared, |place, _| tried.spared[place])).collect();

    // A larger budget means that the site is worse off, so that it matters less to touch a visitor.
    let price = tuning.calm_cost.min(tuning.whole_budget_cost / material.budget);
    let (mut budget, mut chosen) = (material.budget, Vec::new());
    while chosen.len() < most {
        let rate =
            |place: usize| Some((place, coverage(&all[place], &wanted))).filter(|&(_, covered)| covered >= least);
        let affordable: Vec<(usize, f64)> =
            (0..all.len()).filter(|&place| costs[place] <= budget).filter_map(rate).collect();
        let worth = |&(place, covered): &(usize, f64)| covered - price * costs[place];
        let best = affordable.iter().map(worth).fold(0.0, f64::max);
        let good = affordable.iter().filter(|one| worth(one) > 0.0 && worth(one) * WIDER_MARGIN >= best);
        let Some(&(place, covered)) = good.max_by_key(|&&(place, _)| plainness(&all[place].candidate)) else { break };
        let candidate = with_host(&all[place], &wanted, &spared);
        chosen.extend(choice(candidate, covered.min(1.0), costs[place], &spared));
        budget -= costs[place];
        wanted.iter_mut().zip(&all[place].wanted).filter(|(_, is_match)| **is_match).for_each(|(one, _)| one.1 = 0.0);
    }
    chosen
}

/// Visitors meet a rule on a page. Counted among all their pictures and styles, a rule on many pages looks cheap.
fn matches_many_pages(tried: &Tried, spared: &[&Sample]) -> bool {
    let pages = || spared.iter().zip(&tried.spared).filter(|(sample, _)| !sample.event.is_asset());
    let matched = pages().filter(|(_, is_match)| **is_match).count();
    matched >= TELLING_PAGES && matched as f64 >= MANY_PAGES_SHARE * pages().count() as f64
}

fn try_candidates(
    material: &RuleSamples<'_>,
    wanted: &[Weighted<'_>],
    spared: &[&Sample],
    coverage: impl Fn(&Tried) -> f64 + Sync,
    least: f64,
) -> Vec<Tried> {
    let try_all = |candidates: Vec<Candidate>| {
        let try_one = |candidate: Candidate| {
            let matcher = candidate.selector.compile().ok()?;
            let wanted = wanted.iter().map(|(sample, _)| matches(&matcher, sample)).collect();
            let tried =
                Some(Tried { candidate, wanted, spared: Vec::new() }).filter(|tried| coverage(tried) >= least)?;
            Some(Tried { spared: spared.iter().map(|sample| matches(&matcher, sample)).collect(), ..tried })
        };
        let mut tried: Vec<Tried> = candidates.into_par_iter().filter_map(try_one).collect();
        tried.sort_by(|a, b| coverage(b).total_cmp(&coverage(a)));
        tried
    };
    let networks = || material.may_name_networks.then(|| networks::candidates(wanted, material.owners));
    let (targets, (networks, (claims, narrowing))) = rayon::join(
        || try_all(candidates::targets(wanted)),
        || {
            let others = || (try_all(candidates::claims(wanted, spared)), try_all(candidates::narrowing(wanted)));
            rayon::join(|| try_all(networks().unwrap_or_default()), others)
        },
    );

    let both = |a: &[bool], b: &[bool]| a.iter().zip(b).map(|(a, b)| a & b).collect();
    let mut pairs = Vec::new();
    let firsts = targets.iter().take(PAIRED).chain(networks.iter().take(PAIRED)).chain(&claims);
    for first in firsts.filter(|first| first.spared.contains(&true)) {
        for second in networks.iter().take(PAIRED).chain(&claims).chain(&narrowing) {
            let Some(candidate) = first.candidate.and(&second.candidate) else { continue };
            let pair = Tried {
                candidate,
                wanted: both(&first.wanted, &second.wanted),
                spared: both(&first.spared, &second.spared),
            };
            pairs.extend((coverage(&pair) >= NARROWED_SHARE * coverage(first)).then_some(pair));
        }
    }
    [pairs, claims, networks, targets].concat()
}

/// Among rules that do as well, the one to prefer: with the fewest parts, with nothing that a bot changes at will, with
/// a path, with a fingerprint, with a name for its networks, tied to the start of the path, with the fewest wildcards, and the narrowest.
fn plainness(Candidate { selector, is_owner, .. }: &Candidate) -> impl Ord + use<> {
    let target = selector.pattern(Trait::Target).unwrap_or_default();
    let parts = selector.patterns().filter(|&(part, _)| part != Trait::Method).count()
        + usize::from(!selector.networks().is_empty());
    let is_forgeable = selector.pattern(Trait::Agent).or(selector.pattern(Trait::Referer)).is_some();
    let range = if let [range] = selector.networks() { range.network().map(|(_, length)| length) } else { None };
    let wildcards = target.matches(['*', '+', '|']).count();
    (
        std::cmp::Reverse(parts),
        !is_forgeable,
        !target.is_empty(),
        selector.pattern(Trait::Ja4).is_some(),
        *is_owner,
        target.starts_with('^'),
        std::cmp::Reverse(wildcards),
        target.len(),
        range,
    )
}

/// Keeps a rule for one host's trouble off the others.
fn with_host(tried: &Tried, wanted: &[Weighted<'_>], spared: &[&Sample]) -> Candidate {
    let matched: Vec<&Sample> =
        wanted.iter().zip(&tried.wanted).filter(|(_, is_match)| **is_match).map(|(one, _)| one.0).collect();
    let narrowed = || {
        let host = heaviest(matched.iter().map(|sample| (sample.text.get(Trait::Host), 1.0)), 1).pop()?;
        let is_there = |sample: &Sample| sample.text.get(Trait::Host) == host;
        let is_alone =
            share(&matched, |_, one| is_there(one)) >= HOST_SHARE && share(spared, |_, one| is_there(one)) < HOST_SHARE;
        tried.candidate.and(&candidates::host(matched.iter().find(|sample| is_alone && is_there(sample))?)?)
    };
    narrowed().unwrap_or_else(|| tried.candidate.clone())
}
