//! Gives a worker's incidents, botnets and rules the numbers that the fleet knows them by.
//!
//! Each worker's detector numbers its own. Two incidents are one if their times overlap, and they are of one kind
//! and on the same hosts.

use std::collections::BTreeMap;

use anyhow::Result;
use botbuster_core::Selector;
use botbuster_core::detector::Rule;
use xxhash_rust::xxh3::xxh3_64;

use crate::incident::{Incident, IncidentExt};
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
pub struct Numbers {
    /// Of incidents and botnets, by the detector's numbers.
    known: BTreeMap<u32, Number>,
    /// The number that each of the detector's rules last had.
    rules: BTreeMap<u32, u32>,
}

impl Numbers {
    pub fn get(&self, own: u32) -> Option<Number> {
        self.known.get(&own).copied()
    }

    /// The detector's number for the fleet's `id`.
    pub fn own(&self, id: u32) -> Option<u32> {
        self.known.iter().rev().find(|(_, number)| number.id == id).map(|(&own, _)| own)
    }

    /// `incident` under the fleet's numbers. `None` if the fleet does not know it, unless `may_add`.
    pub fn translate(&mut self, mut incident: Incident, may_add: bool, store: &Store) -> Result<Option<Incident>> {
        let known = match self.get(incident.id) {
            Some(number) => store.incident(number.id)?,
            None => {
                // Scrapers go on side by side, each in an incident of its own.
                let is_taken = |known: &Incident| known.is_scraping() && self.own(known.id).is_some();
                let mut stored = store.open_incidents()?.into_iter().chain(store.incidents(RECENT, RECENT)?);
                stored.find(|known| are_one(known, &incident) && !is_taken(known))
            }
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
        self.known.entry(incident.id).or_insert(Number { id, is_inherited: !inherited.is_empty() }).id = id;
        for (place, &own) in incident.botnets.iter().enumerate() {
            if !self.known.contains_key(&own) && (may_add || place < inherited.len()) {
                self.known.insert(own, number(inherited.get(place).copied()));
            }
        }
        while self.known.len() > MAX_KEPT {
            self.known.pop_first();
        }
        let botnets = incident.botnets.iter().filter_map(|&own| Some(self.get(own)?.id));
        let mut botnets: Vec<u32> = botnets.chain(inherited.iter().copied()).collect();
        botnets.sort_unstable();
        botnets.dedup();
        incident.rules.iter_mut().chain(&mut incident.trait_rules).for_each(|rule| renumber(rule, id));
        (incident.id, incident.botnets) = (id, botnets);
        Ok(Some(incident))
    }

    /// Numbers `rule`, whose incident has the fleet's number already. A renewal with other networks gets another
    /// number, and is still lifted or adopted if the operator said so.
    pub fn translate_rule(&mut self, rule: &mut Rule, store: &Store) -> Result<()> {
        let own = rule.id;
        renumber(rule, rule.incident);
        let earlier = self.rules.insert(own, rule.id).filter(|&earlier| earlier != rule.id);
        if self.rules.len() > MAX_KEPT {
            self.rules.pop_first();
        }
        earlier.map_or(Ok(()), |earlier| store.follow_rule(earlier, rule.id))
    }
}

fn are_one(known: &Incident, own: &Incident) -> bool {
    let share_a_time = known.onset <= own.last_seen + SLACK_S && (!known.ended || own.onset <= known.last_seen);
    let share_a_host =
        known.hosts.is_empty() || own.hosts.is_empty() || own.hosts.iter().any(|host| known.hosts.contains(host));
    share_a_time && share_a_host && known.is_scraping() == own.is_scraping()
}

/// A rule's number follows from what it matches, so that a worker that takes over renews it, and adds no twin.
fn renumber(rule: &mut Rule, incident: u32) {
    let mut patterns = format!("{incident} {:?} {:?} {:?}", rule.method, rule.target, rule.agent);
    // A rule with no other parts must get the number that workers of earlier releases give it.
    if rule.more != Selector::default() {
        patterns += &serde_json::to_string(&rule.more).unwrap_or_default();
    }
    (rule.id, rule.incident) = (1 + xxh3_64(patterns.as_bytes()) as u32 % (FIRST_OWN_RULE - 1), incident);
}

#[test]
fn a_number_goes_by_the_whole_selector_and_not_by_when_it_holds() {
    use botbuster_core::Trait;

    let number = |selector: Selector, when| {
        let mut rule = Rule::default();
        rule.select(&selector.with(Trait::Target, "^/a".into()));
        rule.when = when;
        renumber(&mut rule, 7);
        rule.id
    };
    let (always, strain) = (Default::default(), botbuster_core::detector::When::Strain);
    let released = 1 + xxh3_64(br#"7 None Some("^/a") None"#) as u32 % 1_000_000_000;
    assert_eq!([number(Selector::default(), always), number(Selector::default(), strain)], [released; 2]);
    let within = |client: &str| number(Selector::default().within(vec![client.into()]), always);
    assert!(within("192.0.2.1") != released && within("192.0.2.1") != within("192.0.2.2"));
}
