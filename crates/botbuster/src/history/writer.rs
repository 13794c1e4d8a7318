//! Takes the gate's refusals, publishes the present, and writes the history to the store.

use std::time::{Duration, Instant};

use anyhow::Result;
use botbuster_access::{Decision, Reason, Rule};
use botbuster_core::Client;
use botbuster_edge::gate::Refusals;

use super::History;
use super::changes::Changes;
use super::people::Count;
use crate::incident::IncidentExt;
use crate::render::words;
use crate::state::{Present, Store, Treated, Treatment};
use crate::text::now;

const POLL: Duration = Duration::from_millis(50);
const WRITE_EVERY: Duration = Duration::from_secs(1);
const PRUNE_EVERY: Duration = Duration::from_secs(3600);
/// A swarm must not keep the disk busy. The earlier visitors come first, since they are the ones who will ask.
const TREATMENTS_A_WRITE: usize = 1000;
/// A slow request may be logged a while after its time, so this many loads stay open.
const OPEN_LOADS: usize = 12;

#[derive(Default)]
pub struct Writer {
    changes: Changes,
}

impl Writer {
    pub(super) fn run(mut self, history: &History, store: &Store) {
        let (mut next_write, mut next_prune) = (Instant::now(), Instant::now());
        loop {
            let is_last = history.service.is_closed();
            if is_last || Instant::now() >= next_write {
                next_write = Instant::now() + WRITE_EVERY;
                let mut written = self.write(history, store, now());
                if Instant::now() >= next_prune {
                    next_prune = Instant::now() + PRUNE_EVERY;
                    written = written.and_then(|()| store.change(|| store.prune_loads()));
                }
                let problem = written.err().map(|error| format!("the history cannot be kept: {error:#}"));
                history.service.set_problem("keeping the history", problem);
            }
            if is_last {
                return;
            }
            std::thread::sleep(POLL);
        }
    }

    /// Publishes and stores what has been seen up to the time `now`.
    pub fn write(&mut self, history: &History, store: &Store, now: i64) -> Result<()> {
        let present = history.memory().pulse.present(now);
        let totals = history.totals.lock().outcomes;
        history.service.status().present = Present { totals, ..present };
        write_record(history, store, now)?;
        let status = history.service.status().clone();
        self.changes.follow(&status, now, store, history.settings.has_webhook)
    }
}

fn write_record(history: &History, store: &Store, now: i64) -> Result<()> {
    let refusals = history.settings.gate.as_ref().map(|gate| gate.take_refusals()).unwrap_or_default();
    let treatments = treatments(history, refusals, now);
    let loads = {
        let loads = &mut history.memory().loads;
        let all = loads.clone();
        if let Some(&oldest_open) = all.keys().rev().nth(OPEN_LOADS - 1) {
            *loads = loads.split_off(&oldest_open);
        }
        all
    };
    let rules = if treatments.is_empty() { Vec::new() } else { store.rules_in_force()? };
    store.change(|| {
        loads.iter().try_for_each(|(&start, load)| store.put_load(start, load))?;
        for (client, mut treatment, reason) in treatments {
            treatment.why = why(reason, &rules);
            store.add_treatment(&client, treatment)?;
        }
        if history.settings.gate.is_some() { write_turnouts(history, store) } else { Ok(()) }
    })
}

/// Those of `refusals` that are to be stored.
fn treatments(history: &History, refusals: Vec<Refusals>, now: i64) -> Vec<(Client, Treatment, Reason)> {
    let (first_seen, trouble_began) = (&history.service.first_seen, history.service.status().trouble_began());
    let (mut of_visitors, mut of_others) = (Vec::new(), Vec::new());
    for ((client, decision), (reason, requests)) in refusals.into_iter().flat_map(|some| some.turned_away) {
        let kind = match decision {
            Decision::Waive | Decision::Admit(_) => continue,
            Decision::Challenge => Treated::Challenged,
            Decision::Limit => Treated::Limited,
            Decision::Shed => Treated::Shed,
            Decision::Deny => Treated::Refused,
        };
        // A banned bot keeps on for hours, and would pass for an earlier visitor once its incident is closed.
        let is_earlier = first_seen.came_before(&client, trouble_began) && !matches!(reason, Reason::Ban(_));
        let treatment = Treatment { kind, since: now, until: now, requests, incident: None, why: String::new() };
        if is_earlier { &mut of_visitors } else { &mut of_others }.push((client, treatment, reason));
    }
    of_visitors.into_iter().chain(of_others).take(TREATMENTS_A_WRITE).collect()
}

/// A rule is told in full, since it may be gone when someone asks.
fn why(reason: Reason, rules: &[Rule]) -> String {
    match reason {
        Reason::Ban(_) => "it was banned".into(),
        Reason::Suspect => "it was a suspect".into(),
        Reason::Rule(id) => match rules.iter().find(|rule| rule.id == id) {
            Some(rule) => format!("of {}, {}", rule.title(), words::rule_condition(rule)),
            None => format!("of rule {id}"),
        },
        Reason::Waiver => "too many had asked to be let in without the check".into(),
        _ => "the application had no room".into(),
    }
}

/// Begins to count for each new incident, and stores each count until its incident has ended.
fn write_turnouts(history: &History, store: &Store) -> Result<()> {
    let open = store.open_incidents()?;
    for incident in &open {
        let is_counted = history.memory().people.counts.iter().any(|count| count.incident == incident.id);
        if !is_counted && let Some(record) = store.record(incident.id)? {
            let count = Count::new(incident.id, incident.period().start, record.turnout);
            history.memory().people.begin(count, &history.service.first_seen);
        }
    }
    let counted: Vec<u32> = history.memory().people.counts.iter().map(|count| count.incident).collect();
    for id in counted {
        let end = store.incident(id)?.map_or(0, |incident| incident.period().end);
        let turnout =
            history.memory().people.counts.iter_mut().find(|count| count.incident == id).map(|it| it.until(end));
        store.change_record(id, |record| record.turnout = turnout)?;
    }
    history.memory().people.counts.retain(|count| open.iter().any(|incident| incident.id == count.incident));
    Ok(())
}
