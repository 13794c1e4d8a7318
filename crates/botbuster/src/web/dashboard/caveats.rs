//! What keeps a ban or a rule from taking effect. The dashboard says so wherever it would otherwise promise one.

use anyhow::Result;
use botbuster_access::Rule;

use crate::render::rate_limit::Obstacle;
use crate::state::{Status, Store};

const OBSERVING: &str = "That has no effect now: the proxy only observes.";

pub fn of_a_ban(status: &Status) -> Option<String> {
    let unapplied = "Nothing applies bans here: that takes the proxy, the gate, nftables or a list file.";
    status.is_observing.then_some(OBSERVING).or(status.enforcers().is_empty().then_some(unapplied)).map(String::from)
}

pub fn of_a_rule(rule: &Rule, status: &Status, store: &Store) -> Result<Option<String>> {
    let has_only_rate_limits = status.holds_suspects && status.gate.is_none() && status.fleet.is_none();
    Ok(if status.is_observing {
        Some(OBSERVING.into())
    } else if store.are_rules_idle()? {
        Some("Nothing applies rules here: that takes the proxy, the gate or a rate-limit file.".into())
    } else if has_only_rate_limits {
        Obstacle::of(rule, &store.exemptions()?)
            .map(|obstacle| format!("Rate limits leave it out: {}.", obstacle.why()))
    } else {
        None
    })
}
