//! Gives a worker's incidents, botnets and rules the numbers that the fleet knows them by.
//!
//! Each worker's detector numbers its own. Two incidents are one if their times overlap.

use std::collections::BTreeMap;

use anyhow::Result;
use botbuster_core::detector::Rule;
use xxhash_rust::xxh3::xxh3_64;

use crate::incident::Incident;
use crate::state::{FIRST_OWN_RULE, Store};

/// Two detectors may date one onset this many seconds apart.
const SLACK_S: i64 = 60;
/// Of the stored crowds and other incidents, so many of each are looked through.
const RECENT: u32 = 10;
const MAX_KEPT: usize = 4096;

#[derive(Clone, Copy)]
pub struct Number {
    pub id: u32,
    /// Another worker, or an earlier run, has told of it.
    pub is_inherited: bool,
}

#[derive(Default)]
pub struct Numbers(BTreeMap<u32, Number>);

impl Numbers {
    pub fn get(&self, own: u32) -> Option<Number> {
        self.0.get(&own).copied()
    }

    /// The detector's number for the fleet's `id`.
    pub fn own(&self, id: u32) -> Option<u32> {
        self.0.iter().rev().find(|(_, number)| number.id == id).map(|(&own, _)| own)
    }

    /// `incident` under the fleet's numbers. `None` if the fleet does not know it, unless `may_add`.
    pub fn translate(&mut self, mut incident: Incident, may_add: bool, store: &Store) -> Result<Option<Incident>> {
        let known = match self.get(incident.id) {
            Some(number) => store.incident(number.id)?,
            None => store.incidents(RECENT, RECENT)?.into_iter().find(|known| overlap(known, &incident)),
        };
        if known.is_none() && !may_add {
            return Ok(None);
        }
        let mut last = store.last_number()?;
        let mut number = |inherited: Option<u32>| {
            last += u32::from(inherited.is_none());
            Number { id: inherited.unwrap_or(last), is_inherited: inherited.is_some() }
        };
        let id = known.as_ref().map_or_else(|| number(None).id, |known| known.id);
        let inherited = known.as_ref().map_or(&[][..], |known| &known.botnets);
        self.0.entry(incident.id).or_insert(Number { id, is_inherited: !inherited.is_empty() }).id = id;
        for (place, &own) in incident.botnets.iter().enumerate() {
            if !self.0.contains_key(&own) && (may_add || place < inherited.len()) {
                self.0.insert(own, number(inherited.get(place).copied()));
            }
        }
        while self.0.len() > MAX_KEPT {
            self.0.pop_first();
        }
        let botnets = incident.botnets.iter().filter_map(|&own| Some(self.get(own)?.id));
        let mut botnets: Vec<u32> = botnets.chain(inherited.iter().copied()).collect();
        botnets.sort_unstable();
        botnets.dedup();
        incident.rules.iter_mut().for_each(|rule| renumber(rule, id));
        (incident.id, incident.botnets) = (id, botnets);
        Ok(Some(incident))
    }
}

fn overlap(known: &Incident, own: &Incident) -> bool {
    known.onset <= own.last_seen + SLACK_S && (!known.ended || own.onset <= known.last_seen)
}

/// A rule's number follows from what it matches, so that a worker that takes over renews it, and adds no twin.
pub fn renumber(rule: &mut Rule, incident: u32) {
    let patterns = format!("{incident} {:?} {:?} {:?}", rule.method, rule.target, rule.agent);
    (rule.id, rule.incident) = (1 + xxh3_64(patterns.as_bytes()) as u32 % (FIRST_OWN_RULE - 1), incident);
}
