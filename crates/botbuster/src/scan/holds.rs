//! The suspects and rules of a scan.
//!
//! An incident that has ended keeps them, since the reader may expect it back. One that turned out
//! to be a crowd does not.

use std::collections::BTreeMap;

use ahash::RandomState;
use botbuster_core::Client;
use botbuster_core::detector::{Decision, Rule, Verdict};
use indexmap::IndexSet;

/// At about 50 bytes each.
pub const MAX_SUSPECTS: usize = 2_000_000;
/// Rules are kept for this many incidents, the latest.
const MAX_INCIDENTS: usize = 1000;

#[derive(Default)]
pub struct Holds {
    /// By incident.
    suspects: BTreeMap<u32, IndexSet<Client, RandomState>>,
    suspect_count: usize,
    /// By incident.
    rules: BTreeMap<u32, Vec<Rule>>,
    pub overflowed: bool,
}

impl Holds {
    /// Takes the next decision, unless it is about a client that is exempt.
    pub fn note(&mut self, decision: Decision) {
        match decision {
            Decision::Incident(news) if news.verdict == Verdict::Crowd => {
                self.suspect_count -= self.suspects.remove(&news.id).map_or(0, |suspects| suspects.len());
                self.rules.remove(&news.id);
            }
            Decision::Suspect(_) if self.suspect_count >= MAX_SUSPECTS => self.overflowed = true,
            Decision::Suspect(suspect) => {
                let is_new = self.suspects.entry(suspect.incident).or_default().insert(suspect.client);
                self.suspect_count += usize::from(is_new);
            }
            Decision::Rule(rule) | Decision::TraitRule(rule) => {
                let rules = self.rules.entry(rule.incident).or_default();
                rules.retain(|earlier| earlier.id != rule.id && earlier.until >= rule.at);
                rules.push(rule);
                if self.rules.len() > MAX_INCIDENTS {
                    self.rules.pop_first();
                }
            }
            _ => {}
        }
    }

    /// The rules that were in force when the last of `incident` was given. They may have lapsed before it ended.
    pub fn rules_of(&self, incident: u32) -> Vec<Rule> {
        self.rules.get(&incident).cloned().unwrap_or_default()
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
