//! What a rule of the operator does, and what it would have matched.

use botbuster_access::{Action, Rule};
use botbuster_core::detector::When;

use super::condition;
use crate::policy::rules::Preview;
use crate::text::{counted, grouped, moment, percent};

/// `allow up to 10 requests a second, under strain`.
pub fn rule_effect(rule: &Rule) -> String {
    let budget = rule.budget.map(|budget| format!("{} a second", counted(budget.into(), "request")));
    let action = match (rule.action, budget) {
        (Action::Allow, Some(budget)) => format!("allow up to {budget}"),
        (Action::Allow, None) => "allow".into(),
        (Action::Challenge, Some(budget)) => format!("challenge, with {budget} for what is no browser"),
        (Action::Challenge, None) => "challenge".into(),
        (Action::Limit, budget) => format!("limit to {}", budget.unwrap_or_default()),
        (Action::Deny, _) => "deny".into(),
    };
    if rule.when == When::Always { action } else { format!("{action}, under strain") }
}

/// All of it but its number and its name, with no full stop.
pub fn rule_sentence(rule: &Rule) -> String {
    let end = rule.until.map(|until| format!(", until {}", moment(until)));
    format!("{}: {}{}", condition(&rule.selector), rule_effect(rule), end.unwrap_or_default())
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
    sentences
}
