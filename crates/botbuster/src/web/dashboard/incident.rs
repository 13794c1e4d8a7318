//! An incident's page: its load, how people fared, what was held and changed, and the evidence.

use std::ops::Range;

use anyhow::Result;
use askama::Template;
use botbuster_core::detector::Verdict;

use super::history::answer;
use crate::incident::{Fate, Incident, LOAD_S, Load, Series, Turnout};
use crate::render::pages::{self, Answered, BotnetPart, Chart, Facts, StoryPart};
use crate::render::words;
use crate::state::{Note, Store};
use crate::text::{self, grouped, percent};

const BOTNETS_SHOWN: usize = 12;
const NOTES_SHOWN: u32 = 300;
/// The charts show this much of the time before and after.
const MARGIN_S: i64 = 300;

#[derive(Template)]
#[template(path = "incident.html")]
pub struct IncidentPage {
    id: u32,
    /// A state of version 1 has botnets with no incident.
    summary: Option<Summary>,
    botnets: Vec<BotnetPart>,
}

struct Summary {
    headline: String,
    answer: String,
    is_alarming: bool,
    has_bans: bool,
    story: StoryPart,
    /// `None` if its load is not stored.
    load: Option<LoadPart>,
    turnout: Option<Turnout>,
    notes: Vec<Note>,
}

struct LoadPart {
    facts: Facts,
    answers: Chart,
    times: Option<Chart>,
    senders: Option<Chart>,
}

/// `id` is an incident's number, or a botnet's. `now` is the log's time.
pub fn page(store: &Store, id: u32, now: Option<i64>) -> Result<Option<IncidentPage>> {
    let (incident, mut botnets) = (store.incident(id)?, Vec::new());
    for &botnet in incident.as_ref().map_or(&[id][..], |incident| &incident.botnets).iter().take(BOTNETS_SHOWN) {
        botnets.extend(store.botnet(botnet)?.as_ref().map(BotnetPart::from));
    }
    let summary = incident.map(|incident| summary(store, incident, now)).transpose()?;
    Ok((summary.is_some() || !botnets.is_empty()).then_some(IncidentPage { id, summary, botnets }))
}

fn summary(store: &Store, incident: Incident, now: Option<i64>) -> Result<Summary> {
    let record = store.record(incident.id)?;
    let loads = store.loads(incident.onset - MARGIN_S..incident.last_seen + MARGIN_S)?;
    Ok(Summary {
        headline: words::headline_at(&incident, now.unwrap_or(incident.last_seen)),
        has_bans: !store.banned_in(incident.id)?.is_empty(),
        answer: answer(&incident, record.as_ref()),
        is_alarming: !incident.ended && incident.verdict > Verdict::Crowd,
        story: StoryPart::from(&incident),
        turnout: record.and_then(|record| record.turnout),
        notes: store.notes_of(incident.id, NOTES_SHOWN)?,
        load: load_part(incident, &loads),
    })
}

fn load_part(incident: Incident, loads: &[(i64, Load)]) -> Option<LoadPart> {
    // The last load may not be full, and would look like a drop.
    let period = loads.first()?.0..loads.last()?.0.max(loads.first()?.0 + LOAD_S);
    let answered = Answered::new(loads, &period);
    let marked = |mut chart: Chart| {
        let marks = [(incident.onset, "begins"), (incident.noticed, "noticed")];
        marks
            .into_iter()
            .filter(|(time, _)| period.contains(time))
            .for_each(|(time, name)| chart.mark(time as f64, name));
        chart
    };
    let (answers, times) = (marked(answered.load_chart()), answered.time_chart().map(marked));
    let facts =
        facts(loads, incident.onset - incident.onset.rem_euclid(LOAD_S)..incident.last_seen.max(incident.onset + 1));
    let all = Series { width: LOAD_S, buckets: loads.iter().map(|&(start, load)| (start, load.requests)).collect() };
    let senders = (!incident.cohorts.is_empty()).then(|| pages::by_cohort(&all, &[incident], &[], period));
    Some(LoadPart { facts, answers, times, senders })
}

fn facts(loads: &[(i64, Load)], period: Range<i64>) -> Facts {
    let (mut before, mut during) = (Load::default(), Load::default());
    for &(start, load) in loads.iter().filter(|&&(start, _)| start < period.end) {
        *if start < period.start { &mut before } else { &mut during } += load;
    }
    let share = |count: u64| percent(count as f64 / during.requests.max(1) as f64);
    let mut tiles = vec![
        ("Requests to all hosts", grouped(during.requests)),
        ("Answered", share(during.answered)),
        ("Challenged or refused", share(during.refused)),
        ("Failed or given up", share(during.failed)),
    ];
    for (name, load) in [("Answers took", during), ("Just before, they took", before)] {
        tiles.extend(load.mean_seconds().map(|mean| (name, words::strain::seconds(mean))));
    }
    Facts { tiles }
}

fn fate_name(fate: Fate) -> &'static str {
    match fate {
        Fate::Served => "Served",
        Fate::Challenged => "Challenged",
        Fate::Passed => "Let by with a pass",
        Fate::TurnedAway => "Shed, limited or refused",
    }
}

fn turnout_rows(turnout: &Turnout) -> [[String; 3]; Fate::ALL.len()] {
    let row =
        |fate| [fate_name(fate).into(), grouped(turnout.earlier[fate as usize]), grouped(turnout.new[fate as usize])];
    Fate::ALL.map(row)
}
