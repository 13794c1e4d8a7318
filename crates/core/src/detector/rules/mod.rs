//! Rules for the part of the excess that has nobody to name.
//!
//! Patterns are taken greedily: each time the one that covers most of what is left for what it touches
//! of the calm traffic. Both are counted by running the very pattern that a server will run.

mod patterns;

use ahash::AHashMap;

use super::traffic::samples::Text;
use super::tuning;
use crate::request::{Matcher, Selector, Trait};
use patterns::MAX_LENGTH;

/// Rules that an incident has at once.
pub const MAX_RULES: usize = 16;
/// A rule is made from at least this many requests, and tried on at least this many calm ones.
const MIN_SAMPLES: usize = 30;
/// A wider pattern must cover this much more than a narrow one, as a ratio, since the calm sample may have missed what it touches.
const WIDER_MARGIN: f64 = 1.02;
/// Patterns are drawn from this many requests, and this many of the commonest are tried.
const DRAWN: usize = 400;
const TRIED: usize = 48;

/// A rule, and what it was measured to do.
#[derive(Clone, Debug, PartialEq)]
pub struct Choice {
    pub selector: Selector,
    /// The share of the excess that it matches and no earlier rule does.
    pub coverage: f64,
    pub calm_share: f64,
    pub calm_requests: u32,
}

/// The requests that rules are made from and tried on.
pub struct Material<'a> {
    /// The latest requests of the cohorts that have earned an answer, from clients that are not held.
    pub unheld: Vec<&'a Text>,
    /// How many requests the excess had in the same time, held or not.
    pub excess: f64,
    pub calm: Vec<&'a Text>,
}

fn matches(matcher: &Matcher, text: &Text) -> bool {
    matcher.matches(&crate::Client::name(""), |part| text.get(part))
}

/// How many requests those of `texts` that match stand for.
pub fn weigh(matcher: &Matcher, texts: &[&Text]) -> f64 {
    texts.iter().filter(|text| matches(matcher, text)).fold(0.0, |sum, text| sum + f64::from(text.weight))
}

pub fn weight(texts: &[&Text]) -> f64 {
    texts.iter().map(|text| f64::from(text.weight)).sum()
}

/// The rules to add to those that are `in_force`.
pub fn choose(
    Material { mut unheld, excess, calm }: Material<'_>,
    in_force: &[Matcher],
    tuning: &tuning::Rules,
) -> Vec<Choice> {
    let is_free = |text: &&Text| !in_force.iter().any(|rule| matches(rule, text));
    unheld.retain(is_free);
    if calm.len() < MIN_SAMPLES || unheld.len() < MIN_SAMPLES || weight(&unheld) < tuning.unheld_share * excess {
        return Vec::new();
    }
    let calm_total = weight(&calm);
    let mut budget =
        tuning.calm_share - 1.0 + weight(&calm.iter().copied().filter(is_free).collect::<Vec<_>>()) / calm_total;
    let measure = |selector: Selector| {
        let matcher = selector.compile().ok()?;
        Some((
            Choice {
                selector,
                coverage: 0.0,
                calm_share: weigh(&matcher, &calm) / calm_total,
                calm_requests: calm.len() as u32,
            },
            matcher,
        ))
    };
    let mut candidates: Vec<(Choice, Matcher)> = candidates(&unheld).into_iter().filter_map(measure).collect();
    let worth = |choice: &Choice| choice.coverage - tuning.calm_cost * choice.calm_share;
    let mut chosen = Vec::new();
    while in_force.len() + chosen.len() < MAX_RULES {
        candidates
            .iter_mut()
            .filter(|(choice, _)| choice.calm_share <= budget)
            .for_each(|(choice, matcher)| choice.coverage = weigh(matcher, &unheld) / excess);
        candidates.retain(|(choice, _)| choice.calm_share <= budget && worth(choice) >= tuning.min_coverage);
        let best = candidates.iter().map(|(choice, _)| worth(choice)).fold(0.0, f64::max);
        let good = (0..candidates.len()).filter(|&place| worth(&candidates[place].0) * WIDER_MARGIN >= best);
        let Some(place) = good.max_by_key(|&place| narrowness(&candidates[place].0.selector)) else { break };
        let (choice, matcher) = candidates.remove(place);
        unheld.retain(|text| !matches(&matcher, text));
        budget -= choice.calm_share;
        chosen.push(Choice { coverage: choice.coverage.min(1.0), ..choice });
    }
    chosen
}

/// Among rules that do as well, the one to prefer: with no agent, which a bot changes at will, then
/// tied to the start of the path, with the fewest wildcards, and the longest.
fn narrowness(selector: &Selector) -> impl Ord {
    let target = selector.pattern(Trait::Target).unwrap_or_default();
    (
        selector.pattern(Trait::Agent).is_none(),
        target.starts_with('^'),
        std::cmp::Reverse(target.matches(['*', '+', '|']).count()),
        target.len(),
    )
}

/// The commonest patterns in `texts`, and the same narrowed to the user agent that most of them claim.
fn candidates(texts: &[&Text]) -> Vec<Selector> {
    let drawn = || texts.iter().step_by(texts.len().div_ceil(DRAWN));
    let exactly =
        |text: &[u8]| Some(format!("^{}$", patterns::literal(text)?)).filter(|pattern| pattern.len() <= MAX_LENGTH);
    let with_method = |text: &&Text| {
        // Nearly everything is a GET, so to name it would narrow nothing.
        let method = exactly(text.get(Trait::Method)).filter(|_| text.get(Trait::Method) != b"GET");
        let targets = patterns::for_target(text.get(Trait::Target)).into_iter();
        let base: Selector = method.map(|method| (Trait::Method, method)).into_iter().collect();
        targets.map(move |target| base.clone().with(Trait::Target, target))
    };
    let plain: Vec<Selector> =
        commonest(drawn().flat_map(with_method)).into_iter().take(TRIED).map(|(selector, _)| selector).collect();

    let agents = commonest(drawn().map(|text| text.get(Trait::Agent)).filter(|agent| agent.len() > 1));
    let most = agents.first().filter(|&&(_, count)| 2 * count > drawn().count());
    // A sample may hold only the start of an agent.
    let agent = most
        .and_then(|(agent, _)| patterns::literal(&agent[..agent.len().min(MAX_LENGTH / 4 - 1)]))
        .map(|start| format!("^{start}"));
    let narrowed = agent.into_iter().flat_map(|agent| {
        let wide = plain.iter().take(TRIED / 4).cloned();
        wide.map(move |selector| selector.with(Trait::Agent, agent.clone()))
    });
    narrowed.chain(plain.iter().cloned()).collect()
}

fn commonest<K: std::hash::Hash + Ord>(keys: impl Iterator<Item = K>) -> Vec<(K, usize)> {
    let mut counts = AHashMap::new();
    keys.for_each(|key| *counts.entry(key).or_default() += 1);
    let mut counts: Vec<(K, usize)> = counts.into_iter().collect();
    counts.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
    counts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Client, Request};

    fn texts(count: usize, target: impl Fn(usize) -> String, agent: &str) -> Vec<Text> {
        let text = |n| {
            let target = target(n);
            let request = Request::new(0, Client::name("a"), b"GET", target.as_bytes());
            Text::new(&Request { agent: agent.as_bytes(), ..request }, 1)
        };
        (0..count).map(text).collect()
    }

    fn rules(excess: &[Text], calm_requests: usize) -> Vec<Selector> {
        let calm = texts(calm_requests, |n| ["/".into(), format!("/team{n}/app/issues")][n % 2].clone(), "Firefox");
        let material =
            Material { unheld: excess.iter().collect(), excess: excess.len() as f64, calm: calm.iter().collect() };
        choose(material, &[], &tuning::DEFAULT.rules).into_iter().map(|choice| choice.selector).collect()
    }

    #[test]
    fn a_rule_takes_what_the_swarm_has_in_common_and_the_calm_has_not() {
        let swarm = texts(500, |n| format!("/team{n}/app/blame/{n:x}"), "Firefox");
        let target = Selector::default().with(Trait::Target, "^/[^/?]*/[^/?]*/blame(?:[/?]|$)".into());
        assert_eq!(rules(&swarm, 400), [target]);
        assert_eq!(rules(&swarm, 10), [], "too little calm shows what it would touch");
    }

    #[test]
    fn a_page_that_visitors_need_gets_a_rule_only_if_an_agent_narrows_it() {
        assert_eq!(rules(&texts(500, |_| "/".into(), "Firefox"), 400), []);
        let narrowed = Selector::default().with(Trait::Target, "^/$".into()).with(Trait::Agent, r"^tool/1\.0".into());
        assert_eq!(rules(&texts(500, |_| "/".into(), "tool/1.0"), 400), [narrowed]);
    }
}
