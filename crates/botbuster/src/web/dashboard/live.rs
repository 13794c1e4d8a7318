//! The top of the dashboard: what is happening now.

use std::cmp::Reverse;

use anyhow::Result;
use askama::Template;
use botbuster_core::detector::Verdict;
use botbuster_logs::handling::Group;

use super::cache::CachePart;
use super::outcomes::OutcomesTable;
use super::questions::{self, Reply};
use super::rules::{RulesPart, rules, rules_for_everyone};
use super::strain::ApplicationPart;
use crate::incident::{Incident, IncidentExt};
use crate::render::pages::{self, Chart, Facts, StoryPart, TakersPart};
use crate::render::words;
use crate::state::fleet::FleetView;
use crate::state::presets::PresetsStatus;
use crate::state::site_status::SiteStatus;
use crate::state::{CacheAdvice, GateCounts, Handshake, Recorded, Status, Store};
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
    state: &'static str,
    headline: String,
    /// The lines below the headline.
    meaning: Vec<String>,
    replies: [Reply; 3],
    last_minute: Option<OutcomesTable>,
    protection: String,
    rules: RulesPart,
    takers: Option<TakersPart>,
    /// Some requests never got to the application, and so took none of its time.
    has_turned_away: bool,
    applications: Vec<ApplicationPart>,
    cache: Option<CachePart>,
    cache_advice: Vec<CacheAdvice>,
    presets: PresetsStatus,
    handshakes: Vec<Handshake>,
    certificates: Vec<String>,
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
    let (site, open) = (SiteStatus::of(&status), store.open_incidents()?);
    let present = site.incident.as_ref().map(|(incident, _)| &**incident);
    let others = open.iter().filter(|other| present.is_none_or(|present| present.id != other.id));
    let learning = " It is still learning the site’s normal traffic, and until then is slower to ban.";
    let mut takers = words::Takers::new(&status.accounts, open.iter().flat_map(|incident| &incident.scrapers));
    if let Some(largest) = takers.as_mut().and_then(|takers| takers.senders.first_mut())
        && questions::may_hide_bots(&status, &site)
    {
        largest.behaviour = "unclear";
    }
    // The log has times, though too few of the requests were given to the application.
    let has_times = status.present.minute.load.timed > 0 || status.connections.is_some();
    takers.iter_mut().for_each(|takers| _ = takers.no_times.take_if(|_| has_times));
    let told = |incident: &Incident| {
        let Recorded { incident, .. } = store.recorded(incident.clone())?;
        let may_be_a_crowd = incident.verdict > Verdict::Crowd && !incident.is_only_strain;
        anyhow::Ok(OpenIncident { id: incident.id, may_be_a_crowd, story: (&incident).into() })
    };
    Ok(Live {
        is_alarming: site.is_flooded || site.visitors.is_pressing || !status.problems().is_empty(),
        state: site.state.name(),
        headline: site.headline.clone(),
        meaning: [site.details.clone(), rules_for_everyone(&status, store)?].concat(),
        replies: [
            questions::are_visitors_served(&site),
            questions::who_takes_the_time(&status, &site),
            questions::what_is_asked(questions::tasks(&status, &site)),
        ],
        last_minute: last_minute(&status),
        protection: questions::protection(&status) + if status.learning { learning } else { "" },
        rules: rules(&status, store)?,
        takers: takers.map(|takers| TakersPart { takers }),
        has_turned_away: status.gate.is_some() && status.present.minute.load.outcomes.turned_away() > 0,
        applications: status.applications.iter().map(ApplicationPart::from).collect(),
        cache: status.cache.as_deref().map(CachePart::from),
        cache_advice: status.cache.iter().flat_map(|cache| cache.advice.clone()).collect(),
        presets: status.presets.clone(),
        handshakes: status.handshakes.clone(),
        certificates: (status.certificates.iter())
            .map(|(name, expires)| format!("The certificate for {name} is good until {}.", moment(*expires)))
            .collect(),
        facts: detector_facts(&status),
        chart: chart(&status, store)?,
        incidents: present.into_iter().chain(others.take(OTHER_STORIES)).map(told).collect::<Result<_>>()?,
        fleet: status.fleet.clone(),
        gate: status.gate.map(gate_facts),
    })
}

/// `None` if no gate tells the groups apart.
fn last_minute(status: &Status) -> Option<OutcomesTable> {
    let groups = status.present.minute.groups;
    let rows = Group::ALL.map(|group| (words::outcomes::group(group), groups[group]));
    (status.gate.is_some() && groups.everyone().all() > 0).then(|| OutcomesTable::new(&rows))
}

fn detector_facts(status: &Status) -> Facts {
    let state = match (status.learning && status.incident().is_none(), status.enforcers().is_empty()) {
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

fn chart(status: &Status, store: &Store) -> Result<Option<Chart>> {
    let (Some(&(first, _)), Some(now)) = (status.traffic.buckets.first(), status.now) else { return Ok(None) };
    let mut incidents = store.incidents(RECENT, RECENT)?;
    incidents.sort_by_key(|incident| Reverse(incident.gravity()));
    let unapplied = if status.enforcers().is_empty() { store.botnets(RECENT)? } else { Vec::new() };
    // The present bucket is not full, and would look like a drop.
    Ok(Some(pages::by_cohort(&status.traffic, &incidents, &unapplied, first..now - now % status.traffic.width)))
}
