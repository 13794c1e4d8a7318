//! The top of the dashboard: what is happening now.

use std::cmp::Reverse;

use anyhow::Result;
use askama::Template;
use botbuster_core::detector::Verdict;

use super::cache::CachePart;
use super::questions::{self, Reply};
use super::rules::{RulesPart, rules, rules_for_everyone};
use super::strain::ApplicationPart;
use crate::incident::{Condition, Incident, IncidentExt};
use crate::render::pages::{self, Chart, Facts, StoryPart, TakersPart};
use crate::render::words;
use crate::state::fleet::FleetView;
use crate::state::{CacheAdvice, GateCounts, Role, Status, Store};
use crate::text::{grouped, moment, rate};
use crate::web::Site;

/// Enough of each to cover the chart's half hour.
const RECENT: u32 = 20;
/// Present incidents that are told beside the gravest.
const OTHER_STORIES: usize = 4;

#[derive(Template)]
#[template(path = "live.html")]
pub struct Live {
    is_alarming: bool,
    headline: String,
    /// The lines below the headline.
    meaning: Vec<String>,
    replies: [Reply; 3],
    protection: String,
    rules: RulesPart,
    takers: Option<TakersPart>,
    shares_of_requests: bool,
    applications: Vec<ApplicationPart>,
    cache: Option<CachePart>,
    cache_advice: Vec<CacheAdvice>,
    facts: Facts,
    chart: Option<Chart>,
    incidents: Vec<OpenIncident>,
    gate: Option<Facts>,
    fleet: Option<FleetView>,
}

struct OpenIncident {
    id: u32,
    may_be_a_crowd: bool,
    story: StoryPart,
}

pub fn live(site: &Site, store: &Store) -> Result<Live> {
    let status = site.service.status().clone();
    let (present, open) = (status.incident.as_deref(), store.open_incidents()?);
    let others = open.iter().filter(|other| present.is_none_or(|present| present.id != other.id));
    let stopped = present.filter(|one| one.is_alarming()).and_then(|one| questions::flood_has_stopped(&status, one));
    let is_flooded = stopped.is_none() && (present.is_some_and(Incident::is_alarming) || status.botnets > 0);
    let mut lines = trouble(&status);
    let is_unwell = !lines.is_empty();
    match (present, stopped) {
        (Some(Incident { id, onset, .. }), Some(stopped)) => {
            let began = moment(*onset);
            lines.extend([
                stopped,
                format!("Incident {id} began at {began}. Its holds stay for now, in case it comes back."),
            ]);
        }
        (Some(incident), _) if is_unwell && incident.is_no_emergency() => lines.push(words::BESIDE_TROUBLE.into()),
        // Its meaning is that nobody is held, and the governor may be turning requests away.
        (Some(incident), _) if is_unwell && incident.is_undecided() => lines.push(words::headline(incident)),
        (Some(incident), _) => lines.extend([words::headline(incident), words::meaning(incident).into()]),
        (None, _) if !is_unwell || status.botnets > 0 => lines.push(without_incident(&status).into()),
        (None, _) => {}
    }
    lines.extend(rules_for_everyone(&status, store)?);
    let learning = " It is still learning the site’s normal traffic, and until then is slower to ban.";
    let mut takers = words::Takers::new(&status.accounts, open.iter().flat_map(|incident| &incident.scrapers));
    if let Some(largest) = takers.as_mut().and_then(|takers| takers.senders.first_mut())
        && questions::may_hide_bots(&status)
    {
        largest.behaviour = "unclear";
    }
    // The log has times, but most requests were turned away before they took any.
    let are_times_few = status.present.minute.timed > 0;
    let shares_of_requests = takers.iter_mut().any(|takers| takers.no_times.take_if(|_| are_times_few).is_some());
    let told = |incident: &Incident| OpenIncident {
        id: incident.id,
        may_be_a_crowd: incident.verdict > Verdict::Crowd,
        story: incident.into(),
    };
    Ok(Live {
        is_alarming: is_flooded || is_unwell || !status.problems().is_empty(),
        headline: lines.remove(0),
        meaning: lines,
        replies: [
            questions::are_visitors_served(&status),
            questions::who_takes_the_time(&status),
            questions::what_is_asked(questions::tasks(&status, is_flooded)),
        ],
        protection: questions::protection(&status) + if status.learning { learning } else { "" },
        rules: rules(&status, store)?,
        takers: takers.map(|takers| TakersPart { takers }),
        shares_of_requests,
        applications: status.applications.iter().map(ApplicationPart::from).collect(),
        cache: status.cache.as_deref().map(CachePart::from),
        cache_advice: status.cache.iter().flat_map(|cache| cache.advice.clone()).collect(),
        facts: detector_facts(&status),
        chart: chart(&status, store)?,
        incidents: present.into_iter().chain(others.take(OTHER_STORIES)).map(told).collect(),
        fleet: status.fleet.clone(),
        gate: status.gate.map(gate_facts),
    })
}

/// How the visitors fare comes before who sends the load. The figures are in the replies.
fn trouble(status: &Status) -> Vec<String> {
    let unwell = status.applications.iter().filter(|one| one.condition != Condition::Well);
    let worst = unwell.max_by_key(|one| one.condition).and_then(words::strain::headline).map(String::from);
    let in_the_log = status.trouble().map(|one| [words::trouble_headline(&one), words::trouble_at_worst(&one)]);
    worst.into_iter().chain(in_the_log.into_iter().flatten()).collect()
}

fn detector_facts(status: &Status) -> Facts {
    let state = match (status.learning && status.incident.is_none(), status.enforcers().is_empty()) {
        _ if !status.problems().is_empty() => "Failing",
        (true, _) => "Learning",
        (false, true) if status.holds_suspects && !status.is_observing => "Limiting",
        (false, true) => "Observing",
        (false, false) => "Enforcing",
    };
    let tiles = vec![
        ("State", state.into()),
        ("Requests a second", status.present.rate.map_or("–".into(), rate)),
        ("Bans in force", grouped(status.bans)),
        ("Suspects", grouped(status.suspects)),
        ("Recent clients", grouped(status.clients)),
        ("Lag", format!("{:.0} s", status.lag_s())),
        ("Lines read", grouped(status.tally.lines)),
        ("Unreadable lines", grouped(status.tally.skipped)),
    ];
    Facts { tiles }
}

fn gate_facts(counts: GateCounts) -> Facts {
    let tiles = [
        ("Challenges given", counts.given),
        ("Passed", counts.passed),
        ("Ignored", counts.ignored),
        ("Past a budget", counts.limited),
        ("Banned or denied", counts.refused),
    ];
    Facts { tiles: tiles.map(|(name, count)| (name, grouped(count))).into() }
}

fn without_incident(status: &Status) -> &'static str {
    match status.now {
        _ if !status.faults.is_empty() => "The site is not protected.",
        _ if status.role == Role::Ship => "This server ships its requests, and the workers have told of no incident.",
        None => "Waiting for the first requests.",
        Some(_) => words::without_incident(status.botnets > 0, status.learning || !status.problems().is_empty()),
    }
}

fn chart(status: &Status, store: &Store) -> Result<Option<Chart>> {
    let (Some(&(first, _)), Some(now)) = (status.traffic.buckets.first(), status.now) else { return Ok(None) };
    let mut incidents = store.incidents(RECENT, RECENT)?;
    incidents.sort_by_key(|incident| Reverse(incident.gravity()));
    let unapplied = if status.enforcers().is_empty() { store.botnets(RECENT)? } else { Vec::new() };
    // The present bucket is not full, and would look like a drop.
    Ok(Some(pages::by_cohort(&status.traffic, &incidents, &unapplied, first..now - now % status.traffic.width)))
}
