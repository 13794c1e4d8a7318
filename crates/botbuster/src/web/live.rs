//! The top of the dashboard: what is happening now.

use std::cmp::Reverse;

use anyhow::Result;
use askama::Template;
use botbuster_core::detector::Rule;

use super::Site;
use super::strain::ApplicationPart;
use crate::incident::{Condition, Incident, IncidentExt};
use crate::render::pages::{self, Chart, Facts, StoryPart, TakersPart};
use crate::render::{rate_limit, words};
use crate::state::fleet::FleetView;
use crate::state::{GateCounts, Role, Status, Store};
use crate::text::{grouped, shell_word};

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
    mode: String,
    problems: Vec<String>,
    takers: Option<TakersPart>,
    applications: Vec<ApplicationPart>,
    facts: Facts,
    chart: Option<Chart>,
    stories: Vec<StoryPart>,
    gate: Option<Facts>,
    fleet: Option<FleetView>,
    limit_command: Option<String>,
    rules: Vec<Rule>,
}

pub fn live(site: &Site, store: &Store) -> Result<Live> {
    let (status, rules) = (site.service.status().clone(), store.rules()?);
    let present = status.incident.as_deref();
    let learning = if status.learning {
        " It is still learning the site’s normal traffic, and until then is slower to ban."
    } else {
        ""
    };
    let state = match (status.learning && present.is_none(), status.enforcers().is_empty()) {
        _ if !status.problems().is_empty() => "Failing",
        (true, _) => "Learning",
        (false, true) => "Observing",
        (false, false) => "Enforcing",
    };
    let folder = std::path::absolute(store.folder())?;
    let limits = format!("sudo botbuster bans --state {} --rate-limit nginx", shell_word(folder.as_os_str()));
    // How the visitors fare comes first, and who sends the load second.
    let worst =
        status.applications.iter().filter(|one| one.condition != Condition::Well).max_by_key(|one| one.condition);
    let mut lines: Vec<String> = Vec::new();
    if let Some(application) = worst {
        lines.extend(words::strain::headline(application).map(String::from));
        lines.push(words::strain::present(application));
    }
    let trouble = status.trouble();
    lines.extend(trouble.iter().flat_map(|one| [words::trouble_headline(one), words::trouble_at_worst(one)]));
    let is_unwell = worst.is_some() || trouble.is_some();
    let open = store.open_incidents()?;
    let others = open.iter().filter(|other| present.is_none_or(|present| present.id != other.id));
    let scrapers = open.iter().flat_map(|incident| &incident.scrapers);
    match present {
        Some(incident) if is_unwell && incident.is_no_emergency() => lines.push(words::BESIDE_TROUBLE.into()),
        Some(incident) => lines.extend([words::headline(incident), words::meaning(incident).into()]),
        None if !is_unwell || status.botnets > 0 => lines.push(without_incident(&status).into()),
        None => {}
    }
    Ok(Live {
        is_alarming: present.is_some_and(Incident::is_alarming)
            || status.botnets > 0
            || !status.problems().is_empty()
            || is_unwell,
        headline: lines.remove(0),
        meaning: lines,
        takers: words::Takers::new(&status.accounts, scrapers).map(|takers| TakersPart { takers }),
        applications: status.applications.iter().map(ApplicationPart::from).collect(),
        mode: format!("botbuster is {}.{learning}", status.mode()),
        problems: status.problems(),
        facts: Facts {
            tiles: vec![
                ("State", state.into()),
                ("Bans in force", grouped(status.bans)),
                ("Suspects", grouped(status.suspects)),
                ("Rules", grouped(status.rules)),
                ("Recent clients", grouped(status.clients)),
                ("Lag", format!("{:.0} s", status.lag_s())),
                ("Lines read", grouped(status.tally.lines)),
                ("Unreadable lines", grouped(status.tally.skipped)),
            ],
        },
        chart: chart(&status, store)?,
        stories: present.into_iter().chain(others.take(OTHER_STORIES)).map(StoryPart::from).collect(),
        fleet: status.fleet.clone(),
        gate: status.gate.map(gate_facts),
        limit_command: (status.suspects > 0 || !rules.is_empty())
            .then(|| words::into_nginx(&limits, words::NGINX_LIMITS)),
        rules,
    })
}

fn gate_facts(counts: GateCounts) -> Facts {
    let tiles = [
        ("Challenges given", counts.given),
        ("Passed", counts.passed),
        ("Ignored", counts.ignored),
        ("Past a budget", counts.limited),
        ("Refused as banned", counts.refused),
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
