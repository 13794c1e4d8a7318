//! Incidents and botnets as the API and the webhook give them. Scripts depend on these names.

use botbuster_core::detector::{Accounts, Sender, Service};
use botbuster_core::governor::BusyRoute;
use botbuster_logs::handling::Outcome;
use serde_json::{Value, json};

use super::events::{PublicRule, names_ja4};
use super::words;
use crate::incident::{ApplicationStatus, Botnet, Cohort, Incident, IncidentExt, Outcomes};
use crate::text::timestamp;

pub fn botnet(botnet: &Botnet) -> Value {
    let targets = botnet.targets.iter().map(|(target, requests)| json!({ "target": target, "requests": requests }));
    json!({
        "id": botnet.id,
        "onset": timestamp(botnet.onset),
        "first_ban": timestamp(botnet.first_ban),
        "last_seen": timestamp(botnet.last_seen),
        "ended": botnet.ended,
        "clients": botnet.clients,
        "requests": botnet.counts.requests,
        "share": botnet.share,
        "targets": Value::from_iter(targets),
    })
}

pub fn application(status: &ApplicationStatus) -> Value {
    let route =
        |route: &BusyRoute| json!({ "route": route.name, "share": route.share, "usual_seconds": route.seconds });
    let strain = status.strain.as_ref().map(|strain| {
        json!({
            "began": timestamp(strain.began),
            "ended": strain.ended.map(timestamp),
            "slowest_seconds": strain.slowest.map(|(slowest, _)| slowest),
            "earlier_visitors": fates(strain.requests.known),
            "newcomers": fates(strain.requests.new),
            "routes": Value::from_iter(strain.routes.iter().map(route)),
            "causes": Value::from_iter(strain.causes.iter().map(route)),
        })
    });
    json!({
        "name": status.name,
        "condition": status.condition.name(),
        "observed": status.is_observed,
        "seconds": status.report.recent_seconds,
        "usual_seconds": status.report.usual_seconds,
        "strain": strain,
    })
}

pub fn outcomes(outcomes: Outcomes) -> Value {
    Value::from_iter(Outcome::ALL.map(|outcome| (outcome.name(), outcomes[outcome])))
}

/// What a governor refuses, it sheds.
pub fn fate_name(outcome: Outcome) -> &'static str {
    if outcome == Outcome::Refused { "shed" } else { outcome.name() }
}

fn fates(outcomes: Outcomes) -> Value {
    Value::from_iter(Outcome::ALL.map(|outcome| (fate_name(outcome), outcomes[outcome])))
}

/// `recorded` are the outcomes of the requests of its time, if they are stored.
pub fn incident(incident: &Incident, recorded: Option<Outcomes>) -> Value {
    json!({
        "id": incident.id,
        "kind": words::kind(incident),
        "outcomes": recorded.map(outcomes),
        "verdict": incident.verdict,
        "onset": timestamp(incident.onset),
        "noticed": timestamp(incident.noticed),
        "last_seen": timestamp(incident.last_seen),
        "ended": incident.ended,
        "hosts": incident.hosts,
        "usual_rate": incident.usual_rate,
        "peak_rate": incident.peak_rate,
        "requests": incident.requests,
        "cohorts": Value::from_iter(incident.cohorts.iter().map(cohort)),
        "botnets": incident.botnets,
        "bans": incident.bans,
        "suspects": incident.suspects,
        "rules": Vec::from_iter(incident.rules.iter().map(PublicRule::from)),
        "trait_rules": Vec::from_iter(incident.trait_rules.iter().filter(|rule| !names_ja4(rule)).map(PublicRule::from)),
        "ja4_rules": Vec::from_iter(incident.trait_rules.iter().filter(|rule| names_ja4(rule)).map(PublicRule::from)),
        "scrapers": Value::from_iter(incident.scrapers.iter().map(sender)),
        "alarming": incident.is_alarming(),
        "carriers": Vec::from_iter(incident.carriers.iter().map(ToString::to_string)),
    })
}

fn cohort(cohort: &Cohort) -> Value {
    let targets = cohort.targets.iter().map(|(target, share)| json!({ "target": target, "share": share }));
    json!({
        "kind": cohort.kind,
        "verdict": cohort.verdict,
        "clients": cohort.clients,
        "requests": cohort.load.total(),
        "evidence": Value::from_iter(cohort.findings.iter().map(|&finding| words::Evidence::from(finding).to_string())),
        "targets": Value::from_iter(targets),
    })
}

pub fn accounts(accounts: &Accounts) -> Value {
    let service = |one: Service| json!({ "failed_share": one.failed_share, "median_seconds": one.median_seconds });
    let trouble = accounts.trouble.map(|trouble| {
        json!({
            "since": timestamp(trouble.since),
            "until": timestamp(trouble.until),
            "ongoing": trouble.is_ongoing,
            "worst": service(trouble.worst),
        })
    });
    json!({
        "has_times": accounts.has_times,
        "senders": Value::from_iter(accounts.senders.iter().map(sender)),
        "visitors": accounts.visitors.map(service),
        "trouble": trouble,
    })
}

fn sender(sender: &Sender) -> Value {
    json!({
        "words": sender.words,
        "share": sender.share,
        "requests": sender.requests,
        "behaviour": sender.behaviour,
        "evidence": Value::from_iter(sender.findings.iter().map(|&finding| words::Evidence::from(finding).to_string())),
        "crawler": sender.crawler,
    })
}
