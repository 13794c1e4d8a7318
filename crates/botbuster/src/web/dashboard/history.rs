//! The dashboard's lists: incidents, what was done lately, the newest bans and suspects, and the allowlist.

use std::cmp::Reverse;

use anyhow::Result;
use askama::Template;
use botbuster_core::detector::Verdict;

use crate::incident::{Botnet, Caller, Held, Incident, Record};
use crate::render::words;
use crate::state::{Entry, Note, Recorded, Status, Store, Suspicion, site_status};
use crate::text::{self, counted};

const INCIDENTS_SHOWN: u32 = 20;
const CROWDS_SHOWN: u32 = 10;
const CLIENTS_SHOWN: u32 = 10;
const NOTES_SHOWN: u32 = 15;
const ALLOWANCES_SHOWN: usize = 200;

#[derive(Template)]
#[template(path = "history.html")]
pub struct History {
    incidents: Vec<Row>,
    notes: Vec<Note>,
    bans: Vec<Entry>,
    suspects: Vec<Suspicion>,
    allowlist: Vec<String>,
    /// Those of the config and the flags, which only those can take back.
    configured: Vec<String>,
}

/// One line of the table of incidents.
struct Row {
    id: u32,
    kind: &'static str,
    onset: i64,
    /// How long it lasted, once its load has stopped.
    seconds: Option<i64>,
    answer: String,
}

pub fn history(store: &Store, status: &Status) -> Result<History> {
    Ok(History {
        incidents: incidents(store, status)?,
        notes: store.latest_notes(NOTES_SHOWN)?,
        bans: store.page(0, CLIENTS_SHOWN)?,
        suspects: store.suspects(0, CLIENTS_SHOWN)?,
        allowlist: store.allowlist()?,
        configured: store.configured_exemptions()?.allowed,
    })
}

fn incidents(store: &Store, status: &Status) -> Result<Vec<Row>> {
    let (incidents, mut rows) = (store.incidents(INCIDENTS_SHOWN, CROWDS_SHOWN)?, Vec::new());
    for incident in &incidents {
        let Recorded { incident, record, .. } = &store.recorded(incident.clone())?;
        let is_over = incident.ended || site_status::has_stopped(status, incident);
        rows.push(Row {
            id: incident.id,
            kind: words::kind(incident),
            onset: incident.onset,
            seconds: is_over.then_some((incident.last_seen - incident.onset).max(1)),
            answer: answer(incident, record.as_ref()),
        });
    }
    // A state of version 1 has botnets that belong to no incident.
    let is_alone = |botnet: &&Botnet| incidents.iter().all(|incident| !incident.botnets.contains(&botnet.id));
    let of_botnet = |botnet: &Botnet| Row {
        id: botnet.id,
        kind: words::verdict(Verdict::Attack),
        onset: botnet.onset,
        seconds: botnet.ended.then_some(botnet.last_seen - botnet.onset),
        answer: counted(botnet.clients, "ban"),
    };
    rows.extend(store.botnets(INCIDENTS_SHOWN)?.iter().filter(is_alone).map(of_botnet));
    rows.sort_by_key(|row| Reverse(row.id));
    rows.dedup_by_key(|row| row.id);
    Ok(rows)
}

/// All that was held in `incident`, and who took that back.
pub fn answer(incident: &Incident, record: Option<&Record>) -> String {
    let held = Held::of(incident).or_more(record.map(|record| record.held).unwrap_or_default());
    let ending = match record.and_then(|record| record.called_a_crowd) {
        Some(Caller::Operator) => "; then you called it a crowd",
        Some(Caller::Gate) => "; then the challenges showed a crowd",
        Some(Caller::Fleet) => "; then another node called it a crowd",
        None if incident.verdict == Verdict::Crowd && held != Held::default() => "; then it proved to be a crowd",
        None => "",
    };
    format!("{}{ending}", words::held(held))
}
