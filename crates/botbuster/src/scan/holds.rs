//! The incidents of a scan, with their suspects and rules.
//!
//! An incident that has ended keeps its answers, since the reader may expect it back. One that
//! turned out to be a crowd does not.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ahash::RandomState;
use botbuster_core::Client;
use botbuster_core::detector::{Decision, Detector, Rule, Verdict};
use indexmap::IndexSet;

use crate::incident::Incident;

/// At about 50 bytes each.
pub const MAX_SUSPECTS: usize = 2_000_000;
/// Past this, the least grave incident is forgotten.
const MAX_INCIDENTS: usize = 1000;

#[derive(Default)]
pub struct Holds {
    /// The detector remembers only its latest, and an attack must outlast any number of crowds.
    incidents: BTreeMap<u32, Incident>,
    /// By incident.
    suspects: BTreeMap<u32, IndexSet<Client, RandomState>>,
    suspect_count: usize,
    /// By incident: the rules that were in force when its last was given.
    rules: BTreeMap<u32, Vec<Rule>>,
    pub overflowed: bool,
}

impl Holds {
    /// Takes the next decision, unless it is about a client that is exempt.
    pub fn note(&mut self, decision: Decision, detector: &Detector) {
        match decision {
            Decision::Incident(news) => {
                if news.verdict == Verdict::Crowd {
                    self.release(news.id);
                }
                if news.ended {
                    self.copy_incidents(detector);
                }
            }
            Decision::Suspect(_) if self.suspect_count >= MAX_SUSPECTS => self.overflowed = true,
            Decision::Suspect(suspect) => {
                let is_new = self.suspects.entry(suspect.incident).or_default().insert(suspect.client);
                self.suspect_count += usize::from(is_new);
            }
            Decision::Rule(rule) => {
                let rules = self.rules.entry(rule.incident).or_default();
                rules.retain(|earlier| earlier.id != rule.id && earlier.until >= rule.at);
                rules.push(rule);
            }
            _ => {}
        }
    }

    /// Call it once more when the log has ended.
    pub fn copy_incidents(&mut self, detector: &Detector) {
        for incident in detector.incidents() {
            if self.incidents.get(&incident.id).is_none_or(|known| !known.ended) {
                self.incidents.insert(incident.id, (&incident).into());
            }
        }
        while self.incidents.len() > MAX_INCIDENTS
            && let Some(least) = self.incidents.values().min_by_key(|incident| incident.gravity()).map(|least| least.id)
        {
            self.incidents.remove(&least);
            self.release(least);
        }
    }

    fn release(&mut self, incident: u32) {
        self.suspect_count -= self.suspects.remove(&incident).map_or(0, |suspects| suspects.len());
        self.rules.remove(&incident);
    }

    /// The gravest first.
    pub fn incidents(&self) -> Vec<Incident> {
        let mut incidents: Vec<Incident> = self.incidents.values().cloned().collect();
        for incident in incidents.iter_mut().filter(|incident| incident.rules.is_empty()) {
            incident.rules = self.rules.get(&incident.id).cloned().unwrap_or_default();
        }
        incidents.sort_by_key(|incident| Reverse(incident.gravity()));
        incidents
    }

    /// Each once.
    pub fn into_suspects(self) -> impl Iterator<Item = Client> {
        let merge = |mut all: IndexSet<Client, RandomState>, more| {
            all.extend(more);
            all
        };
        self.suspects.into_values().reduce(merge).into_iter().flatten()
    }
}
