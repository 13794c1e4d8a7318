//! An incident's page: its load, how people fared, what was held and changed, and the evidence.

use std::ops::Range;

use anyhow::Result;
use askama::Template;
use botbuster_core::detector::Verdict;
use botbuster_logs::handling::Outcome;

use super::history::answer;
use crate::incident::{Fate, Incident, IncidentExt, LOAD_S, Load, Series, Turnout};
use crate::render::pages::{self, Answered, BotnetPart, Chart, Facts, StoryPart};
use crate::render::words;
use crate::state::{Note, Recorded, Status, Store, site_status};
use crate::text::{self, grouped};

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
    may_be_a_crowd: bool,
    may_be_doubted_again: bool,
    has_bans: bool,
    story: StoryPart,
    /// `None` if its load is not stored.
    load: Option<LoadPart>,
    turnout: Option<Turnout>,
    notes: Vec<Note>,
}

struct LoadPart {
    /// The time that the facts are of.
    counted: Range<i64>,
    facts: Facts,
    answers: Chart,
    times: Option<Chart>,
    senders: Option<Chart>,
}

/// `id` is an incident's number, or a botnet's.
pub fn page(store: &Store, id: u32, status: &Status) -> Result<Option<IncidentPage>> {
    let (incident, mut botnets) = (store.incident(id)?, Vec::new());
    for &botnet in incident.as_ref().map_or(&[id][..], |incident| &incident.botnets).iter().take(BOTNETS_SHOWN) {
        botnets.extend(store.botnet(botnet)?.as_ref().map(BotnetPart::from));
    }
    let summary = incident.map(|incident| summary(store, incident, status)).transpose()?;
    Ok((summary.is_some() || !botnets.is_empty()).then_some(IncidentPage { id, summary, botnets }))
}

fn summary(store: &Store, incident: Incident, status: &Status) -> Result<Summary> {
    let Recorded { incident, load, record } = store.recorded(incident)?;
    let (period, id) = (incident.period(), incident.id);
    let (before, _) = store.load_in(period.start - MARGIN_S..period.start)?;
    let loads = store.loads(period.start - MARGIN_S..period.end + MARGIN_S)?;
    let is_over = incident.ended || site_status::has_stopped(status, &incident);
    let is_judged = !incident.ended && incident.verdict > Verdict::Crowd && !incident.is_only_strain;
    Ok(Summary {
        headline: if is_over { words::headline_in_the_past(&incident) } else { words::headline(&incident) },
        has_bans: !store.banned_in(id)?.is_empty(),
        answer: answer(&incident, record.as_ref()),
        is_alarming: !is_over && incident.is_alarming(),
        may_be_a_crowd: is_judged,
        may_be_doubted_again: store.can_take_back_crowd(id)?,
        story: StoryPart::from(&incident),
        turnout: record.and_then(|record| record.turnout),
        notes: store.notes_of(&incident, NOTES_SHOWN)?,
        load: load.and_then(|during| load_part(incident, is_over, &loads, facts(before, during))),
    })
}

fn load_part(incident: Incident, is_over: bool, loads: &[(i64, Load)], facts: Facts) -> Option<LoadPart> {
    let counted = incident.period();
    // The last load may not be full, and would look like a drop.
    let period = loads.first()?.0..loads.last()?.0.max(loads.first()?.0 + LOAD_S);
    let answered = Answered::new(loads, &period);
    let marked = |mut chart: Chart| {
        let marks = [(incident.onset, "begins"), (incident.noticed, "noticed")];
        marks
            .into_iter()
            .chain(is_over.then_some((incident.last_seen, "ends")))
            .filter(|(time, _)| period.contains(time))
            .for_each(|(time, name)| chart.mark(time as f64, name));
        chart
    };
    let (answers, times) = (marked(answered.load_chart()), answered.time_chart().map(marked));
    let all = Series { width: LOAD_S, buckets: loads.iter().map(|&(start, load)| (start, load.requests)).collect() };
    let senders = (!incident.cohorts.is_empty()).then(|| pages::by_cohort(&all, &[incident], &[], period));
    Some(LoadPart { counted, facts, answers, times, senders })
}

fn facts(before: Load, during: Load) -> Facts {
    let mut tiles = vec![("Requests to all hosts", grouped(during.requests))];
    for outcome in Outcome::ALL {
        // A web server's own log, and the record of an earlier release, do not tell these two apart.
        let may_be_challenges = outcome == Outcome::Refused && during.outcomes[Outcome::Challenged] == 0;
        let name = if may_be_challenges { "Challenged or refused" } else { words::outcomes::title(outcome) };
        let is_shown = during.outcomes[outcome] > 0 || matches!(outcome, Outcome::Served | Outcome::Failed);
        tiles.extend(is_shown.then(|| (name, grouped(during.outcomes[outcome]))));
    }
    for (name, load) in [("Responses took", during), ("Just before, they took", before)] {
        tiles.extend(load.mean_seconds().map(|mean| (name, words::strain::seconds(mean))));
    }
    Facts { tiles }
}

fn fate_name(fate: Fate) -> &'static str {
    match fate {
        Fate::Served => "Served",
        Fate::Challenged => "Challenged",
        Fate::Passed => "Seen to solve a challenge",
        Fate::TurnedAway => "Refused by us",
    }
}

fn turnout_rows(turnout: &Turnout) -> [[String; 3]; Fate::ALL.len()] {
    let row =
        |fate| [fate_name(fate).into(), grouped(turnout.earlier[fate as usize]), grouped(turnout.new[fate as usize])];
    Fate::ALL.map(row)
}
