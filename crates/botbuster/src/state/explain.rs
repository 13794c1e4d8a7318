//! What the state knows of one client, for `explain --state` and the dashboard.

use anyhow::Result;
use botbuster_core::detector::{Detector, Settings};

use super::store::{Entry, State, Store};
use crate::policy::network;
use crate::render::{Explanation, words};
use crate::text::{moment, now};

pub fn explain(store: &Store, name: &str) -> Result<Explanation> {
    let client = store.resolve(name)?;
    let (entry, exemption) = (store.entry(&client)?, store.exemptions()?.exemption(&client));
    let is_wider =
        |ban: &Entry| network(&ban.client).zip(network(&client)).is_some_and(|(wide, own)| wide.contains(&own));
    let bans = network(&client).map(|range| store.overlapping(range)).transpose()?.unwrap_or_default();
    let entry = bans.into_iter().rfind(is_wider).or(entry);
    let suspicion = store.suspect(&client)?;
    let verdict = match (&entry, exemption) {
        (Some(ban), _) if ban.is_in_force(now()) => {
            let range = if ban.client == client { String::new() } else { format!(" with all of {}", ban.client) };
            format!("is banned{range} from {} until {}: {}", moment(ban.since), moment(ban.until), ban.reason)
        }
        (_, Some(exemption)) => format!("is not banned, and never will be: it is {}", exemption.reason()),
        _ if let Some(held) = &suspicion => {
            format!("is not banned, but is a suspect in incident {} until {}", held.incident, moment(held.until))
        }
        (Some(entry), _) if entry.state == State::Pending => {
            "will be banned unless DNS shows that it is a search engine".into()
        }
        (Some(entry), _) if entry.state == State::Pardoned && entry.until > now() => {
            format!("is not banned, and is left alone until {}: {}", moment(entry.until), entry.reason)
        }
        (Some(entry), _) if entry.strikes > 0 => {
            format!("is not banned: its last ban ended at {}", moment(entry.until))
        }
        _ => "is not banned, and is no suspect".into(),
    };
    let mut explanation = Explanation::new(&client, &verdict);
    explanation.banned = entry.as_ref().is_some_and(|ban| ban.is_in_force(now()));
    if let Some(evidence) = entry.and_then(|entry| entry.evidence()).filter(|_| suspicion.is_none()) {
        // In a fleet the number may be another worker's, and mean some other botnet here.
        let is_in_fleet = store.bytes("fleet_mirror")?.is_some();
        let botnet = store.botnet(evidence.group)?.filter(|_| !is_in_fleet);
        return Ok(explanation.with_evidence(evidence, botnet.as_ref()));
    }
    for rule in store.rules()?.iter().filter(|_| !explanation.banned) {
        let holds_client = |range| network(range).zip(network(&client)).is_some_and(|(wide, own)| wide.contains(&own));
        if rule.more.networks().is_empty() || rule.more.networks().iter().any(holds_client) {
            let patterns = words::rule_patterns(rule);
            explanation
                .details
                .push(format!("Like anyone's, its requests fall under a rule if they match {patterns}."));
            explanation.details.extend(words::rule_remarks(rule));
        }
    }
    let snapshot = store.bytes("detector")?.filter(|_| !explanation.banned);
    let Some(detector) = snapshot.map(|bytes| Detector::restore(&bytes, Settings::default())).transpose()? else {
        return Ok(explanation);
    };
    if let Some(involvement) = detector.involvement(&client) {
        explanation.details.extend(words::involvement(&involvement, store.incident(involvement.incident)?.as_ref()));
    }
    if let Some(standing) = detector.standing(&client) {
        return Ok(explanation.with_standing(&standing));
    }
    explanation.details.push("None of its requests are among those saved of the last five minutes.".into());
    Ok(explanation)
}
