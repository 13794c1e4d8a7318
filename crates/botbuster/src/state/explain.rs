//! What the state knows of one client or range, for `explain --state` and the dashboard.

use anyhow::Result;
use botbuster_access::breadth::is_for_any_request;
use botbuster_access::{Rule, banned_client, network};
use botbuster_core::Client;
use botbuster_core::detector::{Detector, Settings, Verdict};
use ipnet::IpNet;

use super::store::{Entry, State, Store, Treated, Treatment};
use crate::render::{Explanation, words};
use crate::text::{counted, listed, moment, now, printable};

const ALLOWANCES_NAMED: usize = 5;

pub fn explain(store: &Store, name: &str) -> Result<Explanation> {
    let client = store.resolve_any(name)?;
    let overlapping = network(&client).map(|range| store.overlapping(range)).transpose()?.unwrap_or_default();
    let (wider, within): (Vec<Entry>, Vec<Entry>) =
        overlapping.into_iter().partition(|ban| holds(&ban.client, &client));
    let entry = wider.into_iter().next_back().or(store.entry(&client)?);
    let ban = entry.as_ref().filter(|entry| entry.is_in_force(now()));
    let mut explanation = match network(&client) {
        Some(range) if ban.is_none() && store.is_many_clients(&client)? => {
            explain_range(store, &client, range, within.len())?
        }
        _ => explain_client(store, &client, entry.as_ref())?,
    };
    explanation.ban = ban.map(|ban| ban.client.clone());
    explanation.allowances = store.allowlist()?;
    explanation.allowances.retain(|allowed| holds(&banned_client(allowed), &client));
    explanation.is_exempt = store.exemptions()?.exemption(&client).is_some();
    let own = client.to_string();
    let fingerprint = store.fingerprints()?.into_iter().find(|(known, _)| *known == own);
    explanation
        .details
        .extend(fingerprint.map(|(_, ja4)| format!("Its last TLS fingerprint (JA4): {}.", printable(&ja4))));
    for treatment in store.treatments(&client)? {
        explanation.lately.extend(tell(&treatment, store)?);
    }
    Ok(explanation)
}

fn holds(wide: &Client, client: &Client) -> bool {
    network(wide).zip(network(client)).is_some_and(|(wide, own)| wide.contains(&own))
}

/// What holds for some addresses of a range does not hold for the others.
fn explain_range(store: &Store, client: &Client, range: IpNet, bans: usize) -> Result<Explanation> {
    let suspects = store.suspects(0, u32::MAX)?.iter().filter(|suspect| holds(client, &suspect.client)).count();
    let (bans, suspects) = (counted(bans as u64, "ban"), counted(suspects as u64, "suspect"));
    let mut explanation =
        Explanation::new(client, &format!("is not banned as a whole, and has {bans} and {suspects} in it"));
    let mut allowed = store.allowlist()?;
    allowed.retain(|one| one.parse().is_ok_and(|one: IpNet| range.contains(&one) || one.contains(&range)));
    if let unnamed @ 1.. = allowed.len().saturating_sub(ALLOWANCES_NAMED) {
        allowed.splice(ALLOWANCES_NAMED.., [counted(unnamed as u64, "other")]);
    }
    explanation.details.extend((!allowed.is_empty()).then(|| format!("On the allowlist: {}.", listed(&allowed))));
    let exemption = store.exemptions()?.exemption(client);
    explanation
        .details
        .extend(exemption.map(|why| format!("It cannot be banned whole: some of it is {}.", why.reason())));
    Ok(explanation)
}

fn explain_client(store: &Store, client: &Client, entry: Option<&Entry>) -> Result<Explanation> {
    let suspicion = store.suspect(client)?;
    let is_banned = entry.is_some_and(|entry| entry.is_in_force(now()));
    let verdict = match (entry, store.exemptions()?.exemption(client)) {
        (Some(ban), _) if is_banned => {
            let range = if ban.client == *client { String::new() } else { format!(" with all of {}", ban.client) };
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
        (Some(Entry { strikes: 1.., since, until, reason, .. }), _) => {
            format!("is not banned: its last ban, from {}, ended at {}: {reason}", moment(*since), moment(*until))
        }
        _ => "is not banned, and is no suspect".into(),
    };
    let mut explanation = Explanation::new(client, &verdict);
    (explanation.banned, explanation.is_suspect) = (is_banned, suspicion.is_some());
    if let Some(evidence) = entry.and_then(Entry::evidence).filter(|_| suspicion.is_none()) {
        // In a fleet the number may be another worker's, and mean some other botnet here.
        let is_in_fleet = store.is_in_a_fleet()?;
        let botnet = store.botnet(evidence.group)?.filter(|_| !is_in_fleet);
        return Ok(explanation.with_evidence(evidence, botnet.as_ref()));
    }
    if is_banned { Ok(explanation) } else { with_present_standing(store, client, explanation) }
}

/// Adds the rules that may hold the client's requests, and what the detector last made of it.
fn with_present_standing(store: &Store, client: &Client, mut explanation: Explanation) -> Result<Explanation> {
    explanation.rules = rules_of(store, client)?;
    let snapshot = store.bytes("detector")?;
    let Some(detector) = snapshot.map(|bytes| Detector::restore(&bytes, Settings::default())).transpose()? else {
        return Ok(explanation);
    };
    // A suspect that has paused is no longer among the senders. Why it was named is told with its past.
    let involvement = detector.involvement(client).filter(|one| one.cohort.is_some() || !explanation.is_suspect);
    if let Some(involvement) = involvement {
        explanation.details.extend(words::involvement(&involvement, store.incident(involvement.incident)?.as_ref()));
    }
    if let Some(standing) = detector.standing(client) {
        return Ok(explanation.with_standing(&standing));
    }
    explanation.details.push("None of its requests are among those saved of the last five minutes.".into());
    Ok(explanation)
}

/// A line for each rule that takes all of the client's requests, and one for those that depend on what it asks for.
fn rules_of(store: &Store, client: &Client) -> Result<Vec<String>> {
    let (exemption, mut rules) = (store.exemptions()?.exemption(client), store.rules_in_force()?);
    rules.retain(|rule| {
        let networks = rule.selector.networks();
        let is_within = networks.is_empty() || networks.iter().any(|range| holds(range, client));
        is_within && !exemption.is_some_and(|why| rule.spares(why))
    });
    let (whole, partial): (Vec<_>, Vec<_>) =
        rules.iter().partition(|rule| is_for_any_request(&rule.selector) && rule.conditions.is_empty());
    let told = |rule: &&Rule| format!("All its requests fall under {}, {}.", rule.title(), words::rule_sentence(rule));
    let titles: Vec<String> = partial.into_iter().map(Rule::title).collect();
    let others = (!titles.is_empty()).then(|| format!("Depending on what it sends, {} may apply.", listed(&titles)));
    Ok(whole.iter().map(told).chain(others).collect())
}

/// One or more lines on what was done, and why.
fn tell(Treatment { kind, since, until, requests, incident, why }: &Treatment, store: &Store) -> Result<Vec<String>> {
    let when = match since == until {
        true => format!("At {}", moment(*since)),
        false => format!("From {} to {}", moment(*since), moment(*until)),
    };
    let (why, of_its) = (printable(why), counted((*requests).into(), "request"));
    let done = match kind {
        Treated::Suspected => return tell_suspicion(&when, *requests, incident.unwrap_or_default(), store),
        Treated::Banned => return Ok(vec![format!("{when}: banned, until that was lifted. The reason: {why}.")]),
        Treated::Challenged => "got a challenge",
        Treated::Limited => "went past a budget",
        Treated::Shed => "refused for want of room",
        Treated::Refused => "refused",
    };
    Ok(vec![format!("{when}: {of_its} {done}, because {why}.")])
}

fn tell_suspicion(when: &str, requests: u32, incident: u32, store: &Store) -> Result<Vec<String>> {
    let requests = if requests == 0 { "requests".into() } else { counted(requests.into(), "request") };
    let mut lines = vec![format!(
        "{when}: a suspect in incident {incident}, because it kept coming back, and its {requests} had been like those \
         of the addresses that sent the excess."
    )];
    let cohorts = store.incident(incident)?.map(|incident| incident.cohorts).unwrap_or_default();
    let findings = cohorts.iter().filter(|cohort| cohort.verdict > Verdict::Crowd).flat_map(|cohort| &cohort.findings);
    for line in findings.map(|&finding| format!("  {}", words::Evidence::from(finding))) {
        if !lines.contains(&line) {
            lines.push(line);
        }
    }
    Ok(lines)
}
