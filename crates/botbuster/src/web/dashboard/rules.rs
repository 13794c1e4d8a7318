//! The rules in force.

use anyhow::Result;
use askama::Template;
use botbuster_access::{Action, Origin, Rule};

use super::caveats;
use crate::render::words;
use crate::state::{Status, Store};
use crate::text::{moment, shell_word};

#[derive(Template)]
#[template(path = "rules.html")]
pub struct RulesPart {
    rows: Vec<Row>,
    has_gate: bool,
    has_governor: bool,
    /// If there are suspects or rules, and nothing holds them.
    limit_command: Option<String>,
}

struct Row {
    id: u32,
    title: String,
    origin: &'static str,
    requests: String,
    effect: String,
    end: String,
    /// What the detector says of its own rules.
    remarks: Vec<String>,
    /// What keeps it from taking effect.
    caveat: Option<String>,
    can_be_adopted: bool,
    is_adopted: bool,
    can_be_lifted: bool,
}

pub fn rules(status: &Status, store: &Store) -> Result<RulesPart> {
    let found = store.rules()?;
    let row = |rule: &Rule| {
        let as_found = found.iter().filter(|found| found.id == rule.id && rule.origin == Origin::Detector);
        Ok(Row {
            id: rule.id,
            title: rule.title(),
            origin: match rule.origin {
                Origin::Config => "from the config",
                Origin::Hand => "added by you",
                Origin::Adopted => "adopted by you",
                Origin::Detector => "found by the detector",
            },
            requests: words::rule_requests(rule),
            effect: words::rule_effect(rule),
            end: rule.until.map_or("until it is lifted".into(), |until| format!("until {}", moment(until))),
            remarks: as_found.flat_map(|it| words::rule_words(it).into_iter().chain([words::rule_trial(it)])).collect(),
            caveat: caveats::of_a_rule(rule, status, store)?,
            can_be_adopted: matches!(rule.origin, Origin::Detector | Origin::Adopted),
            is_adopted: rule.origin == Origin::Adopted,
            can_be_lifted: rule.origin != Origin::Config,
        })
    };
    let rows: Vec<Row> = store.rules_in_force()?.iter().map(row).collect::<Result<_>>()?;
    let folder = std::path::absolute(store.folder())?;
    let limits = format!("sudo botbuster bans --state {} --rate-limit nginx", shell_word(folder.as_os_str()));
    let is_unheld = (status.suspects > 0 || !rows.is_empty()) && !status.holds_suspects;
    Ok(RulesPart {
        has_gate: status.gate.is_some(),
        has_governor: !status.applications.is_empty(),
        limit_command: is_unheld.then(|| words::into_nginx(&limits, words::NGINX_LIMITS)),
        rows,
    })
}

/// A line for the top of the page, for each rule that keeps all visitors waiting, or out.
pub fn rules_for_everyone(status: &Status, store: &Store) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for rule in store.rules_in_force()? {
        let holds_all = rule.action != Action::Allow && rule.is_for_everyone();
        if holds_all && caveats::of_a_rule(&rule, status, store)?.is_none() {
            lines.push(format!("In force: {}, {}.", rule.title(), words::rule_sentence(&rule)));
        }
    }
    Ok(lines)
}
