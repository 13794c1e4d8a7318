//! A rule in words: what it matches, when it holds, and what it costs.

use botbuster_access::is_by_hand;
use botbuster_core::detector::{Rule, When};

use super::answer::upper_bound;
use super::selector_words;
use crate::text::{about_percent, counted, moment, percent, printable};

/// `method is GET and path begins with /catalog/`.
pub fn rule_patterns(rule: &Rule) -> String {
    selector_words(&rule.selector())
}

/// Which requests it is for, as a sentence that holds the clients' text. Not every rule has one.
pub fn rule_words(rule: &Rule) -> Option<String> {
    (!rule.words.is_empty()).then(|| format!("{}.", printable(&rule.words)))
}

/// For a rule that was found in a log.
pub fn rule_end(rule: &Rule) -> String {
    format!("The detector gave it until {}.", moment(rule.until))
}

/// What its patterns do not say.
pub fn rule_remarks(rule: &Rule) -> Vec<String> {
    let strain = "These are only served last, and are challenged only while the site is strained.";
    rule_words(rule).into_iter().chain((rule.when == When::Strain).then(|| strain.into())).collect()
}

/// `per_second` is its budget, if it holds always.
pub fn rule_cost(rule: &Rule, per_second: u64) -> String {
    let effect = match rule.when {
        When::Always => format!("Limited to {} a second in all.", counted(per_second, "request")),
        _ => format!("It holds only under strain. To make it hold always: botbuster holds adopt {}", rule.id),
    };
    if is_by_hand(rule) {
        return format!("Added by hand. {effect}");
    }
    format!("{} {effect}", rule_trial(rule))
}

/// What a rule of the detector matched when it was tried.
pub fn rule_trial(rule: &Rule) -> String {
    // A scraper has no excess and may have no calm past: its rule is tried on the visitors beside it.
    // Earlier releases did not mark it, but gave no other rule for strain.
    let (wanted, spared) = match rule.is_for_scraper || rule.when == When::Strain {
        true => ("server's time in", "visitors' request"),
        false => ("excess of", "calm request"),
    };
    let tried = f64::from(rule.calm_requests);
    format!(
        "Matches {} of the {wanted} incident {}, and {} of {}: expect at most {}.",
        about_percent(rule.coverage),
        rule.incident,
        percent(rule.calm_share),
        counted(rule.calm_requests.into(), spared),
        percent(upper_bound(rule.calm_share * tried, tried.max(1.0))),
    )
}
