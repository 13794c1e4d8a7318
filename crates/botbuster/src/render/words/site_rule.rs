//! What a rule of the operator does, and what it would have matched.

use botbuster_access::breadth::is_for_everyone;
use botbuster_access::{Action, Conditions, Rule};
use botbuster_core::detector::When;

use super::selector::{condition, selector_words};
use crate::policy::rules::Preview;
use crate::text::{counted, grouped, listed, moment, percent};

/// `allow up to 10 requests a second, under strain`.
pub fn rule_effect(rule: &Rule) -> String {
    let budget = rule.budget.map(|budget| format!("{} a second", counted(budget.into(), "request")));
    let action = match (rule.action, budget) {
        (Action::Allow, Some(budget)) => format!("allow up to {budget}"),
        (Action::Allow, None) => "allow".into(),
        (Action::Challenge, _) if rule.budget == Some(0) => "challenge, and refuse what is no browser".into(),
        (Action::Challenge, Some(budget)) => format!("challenge, with {budget} for what is no browser"),
        (Action::Challenge, None) => "challenge".into(),
        (Action::Limit, budget) => format!("limit to {}", budget.unwrap_or_default()),
        (Action::Deny, _) => "deny".into(),
    };
    if rule.when == When::Always { action } else { format!("{action}, under strain") }
}

/// `path begins with /diff and the visitor is not logged in`.
pub fn rule_requests(Rule { selector, conditions, .. }: &Rule) -> String {
    let has = |what: &str, condition: &String| {
        let (is_wanted, name) = Conditions::read(condition);
        format!("it has {} {what} {name}", if is_wanted { "the" } else { "no" })
    };
    let mut parts =
        Vec::from_iter((conditions.is_empty() || !is_for_everyone(selector)).then(|| selector_words(selector)));
    parts.extend(conditions.cookie.as_ref().map(|cookie| has("cookie", cookie)));
    parts.extend(conditions.header.as_ref().map(|header| has("header", header)));
    parts.extend(conditions.logged_in.map(|is| format!("the visitor is {}logged in", if is { "" } else { "not " })));
    listed(&parts)
}

/// `where path begins with /search`, or `for everyone`.
pub fn rule_condition(rule: &Rule) -> String {
    if rule.conditions.is_empty() { condition(&rule.selector) } else { format!("where {}", rule_requests(rule)) }
}

/// All of it but its number and its name, with no full stop.
pub fn rule_sentence(rule: &Rule) -> String {
    let end = rule.until.map(|until| format!(", until {}", moment(until)));
    format!("{}: {}{}", rule_condition(rule), rule_effect(rule), end.unwrap_or_default())
}

/// Its figures as sentences. The examples are apart.
pub fn preview_words(preview: &Preview) -> Vec<String> {
    let Preview { traffic, matched, clients, unheld, earlier_visitors, .. } = preview;
    let Some((first, last)) = traffic.period else {
        return vec!["There is no recent traffic to try it on, so what it would match is not known.".into()];
    };
    let all = format!("{} from {} to {}", counted(traffic.requests, "request"), moment(first), moment(last));
    let (share, sample) = (percent(*matched as f64 / traffic.requests as f64), grouped(traffic.tried));
    let mut sentences = vec![match (*matched, traffic.tried < traffic.requests) {
        (0, false) => format!("It would have matched none of {all}."),
        (0, true) => format!("It would have matched none in a sample of {sample} of {all}."),
        (_, false) => format!("It would have matched {} ({share}) of {all}.", grouped(*matched)),
        (_, true) => {
            format!("It would have matched about {} ({share}) of {all}, by a sample of {sample}.", grouped(*matched))
        }
    }];
    if *matched > 0 {
        let at_least = if preview.has_more_clients { "at least " } else { "" };
        let earlier =
            traffic.onset.map(|_| format!(", and {} of those came before the incident", grouped(*earlier_visitors)));
        sentences.push(format!(
            "They came from {at_least}{}, of which {} {}{}.",
            counted(*clients, "client"),
            grouped(*unheld),
            if *unheld == 1 { "is neither banned nor a suspect" } else { "are neither banned nor suspects" },
            earlier.unwrap_or_default()
        ));
    }
    let missing = preview.missing.iter().map(|part| part.name());
    sentences.extend(missing.map(|part| format!("No request's {part} is known, so these figures may be far off.")));
    let unseen = "Cookies, headers and logins are not recorded, so it was tried without those, and will match less.";
    sentences.extend((!preview.rule.conditions.is_empty()).then(|| unseen.into()));
    sentences
}

/// In place of "Added", for a rule whose twin lasts at least as long.
pub fn rule_stands_already(twin: &Rule) -> String {
    format!("Nothing was added, since {} does that already. It is a rule {}.", twin.title(), rule_sentence(twin))
}
