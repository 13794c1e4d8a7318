//! Swarms that are too slow for the window: each address comes every few minutes, with a request or two.
//!
//! In what they ask for and when, they are a fleet of apps on a timer. Only this sets them apart: they
//! are new, they are most of the load, and they keep coming although the site refuses them.

use ahash::RandomState;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::event::Event;
use super::group::{MIN_THRESHOLD, arrival};
use super::habits::waits_at_random;
use super::roster::Record;
use super::tally::Commonest;
use super::verdict::{Ban, Sign};
use super::{Detector, Weighed};
use crate::Client;

/// A refused client is remembered this long, with this many requests.
const MEMORY_S: u32 = 1800;
const TRAIL: usize = 16;
const MAX_CLIENTS: usize = 10_000;
/// A swarm has this many members that came in this many separate minutes, for at most this many paths.
const MIN_MEMBERS: usize = 30;
const MIN_VISITS: usize = 3;
const MAX_PATHS: usize = 6;
/// The log must show this much of the site without the swarm.
const CALM_S: u32 = 600;
/// A refusal's part in the evidence, so that three clear the usual bar.
const REFUSAL: f32 = 3.5;
const SERVED: f32 = 1.0;

/// The clients that have been refused of late.
#[derive(Default, Serialize, Deserialize)]
pub struct Refused(pub IndexMap<Client, Record, RandomState>);

impl Refused {
    /// Takes the latest request of a client that is not banned. `record` has it already.
    pub fn note(&mut self, client: &Client, record: &Record, event: Event) {
        if let Some(known) = self.0.get_mut(client) {
            known.events.push(event);
            known.events.drain(..known.events.len().saturating_sub(TRAIL));
            (known.last_seen, known.requests) = (known.last_seen.max(event.time), known.requests.saturating_add(1));
        } else if event.was_refused() && self.0.len() < MAX_CLIENTS && record.events.len() <= TRAIL {
            self.0.insert(client.clone(), record.clone());
        }
    }
}

fn weight(event: &Event) -> f32 {
    if event.was_refused() { REFUSAL } else { SERVED }
}

fn qualifies(record: &Record) -> bool {
    let visits = 1 + record.events.windows(2).filter(|pair| pair[1].time >= pair[0].time + 60).count();
    visits >= MIN_VISITS && record.events.iter().map(weight).sum::<f32>() > MIN_THRESHOLD
}

impl Detector {
    pub(super) fn judge_refused(&mut self, now: u32) {
        self.refused.0.retain(|_, record| record.last_seen.abs_diff(now) < MEMORY_S);
        let Some((script, onset, earliest_arrival)) = self.find_swarm(now) else { return };
        let known = self.cases.iter().position(|case| case.sign == Sign::Refused);
        let place = known.unwrap_or_else(|| self.open_case(Sign::Refused, (onset, earliest_arrival), now));
        let is_member = |client: &Client, record: &mut Record| {
            let old_hand = self.past.trails.get(client).is_some_and(|trail| trail[0].time < earliest_arrival);
            record.events.iter().all(|event| script.contains(&event.path))
                && qualifies(record)
                && record.first_seen >= earliest_arrival
                && !old_hand
        };
        let members: Vec<(Client, Record)> = self.refused.0.extract_if(.., is_member).collect();
        let case = &mut self.cases[place];
        (case.dictionary_size, case.threshold, case.script) = (script.len() as f64, MIN_THRESHOLD, script);
        for (client, mut record) in members {
            if self.roster.records.get(&client).is_some_and(|present| present.botnet.is_some()) {
                continue;
            }
            let describe = |event: &Event| Weighed {
                time: event.time.into(),
                request: self.names.get(event.path),
                weight: weight(event),
            };
            let weighed = record.events.iter().take(if self.detailed_bans > 0 { 5 } else { 0 }).map(describe).collect();
            let (evidence, requests) = (record.events.iter().map(weight).sum(), record.events.len() as u32);
            let (at, first_seen) = (now.into(), record.first_seen.into());
            self.bans.push(Ban {
                client: client.clone(),
                at,
                botnet: case.id,
                incident: case.id,
                evidence,
                threshold: MIN_THRESHOLD,
                requests,
                first_seen,
                weighed,
            });
            case.enrol(&client, &record);
            self.past.forget(&client);
            self.roster.remove(&client);
            (record.events, record.botnet) = (Vec::new(), Some(case.id));
            self.roster.records.insert(client, record);
        }
    }

    /// The paths of a swarm, its onset, and the earliest arrival that belongs to it.
    fn find_swarm(&self, now: u32) -> Option<(Vec<u32>, u32, u32)> {
        if let Some(case) = self.cases.iter().find(|case| case.sign == Sign::Refused) {
            return Some((case.script.clone(), case.onset, case.earliest_arrival));
        }
        let candidates: Vec<&Record> = self.refused.0.values().filter(|record| qualifies(record)).collect();
        if candidates.len() < MIN_MEMBERS {
            return None;
        }
        let mut paths = Commonest::default();
        candidates.iter().flat_map(|record| &record.events).for_each(|event| paths.add(event.path));
        let script: Vec<u32> = paths
            .top(MAX_PATHS)
            .into_iter()
            .filter(|path| path.1 as usize * 10 >= candidates.len())
            .map(|path| path.0)
            .collect();
        let follows = |record: &&Record| record.events.iter().all(|event| script.contains(&event.path));
        let (all, members): (Vec<_>, Vec<_>) = (
            self.refused.0.iter().filter(|entry| follows(&entry.1)).collect(),
            candidates.into_iter().filter(follows).collect(),
        );
        if members.len() < MIN_MEMBERS {
            return None;
        }
        let (onset, earliest_arrival) = arrival(all.iter().map(|(_, record)| record.first_seen).collect());
        let events = || all.iter().flat_map(|(_, record)| &record.events).filter(|event| event.time >= onset);
        let (sent, refusals) = (events().count() as u64, events().filter(|event| event.was_refused()).count() as u64);
        // A fleet that the site has turned against was here before, and people reload at random moments.
        let mut calm = self
            .past
            .trails
            .values()
            .flatten()
            .filter(|event| event.time < earliest_arrival && event.time + 2 * MEMORY_S > onset);
        let calm_use = calm.by_ref().filter(|event| script.contains(&event.path)).count();
        let is_new = self.began? + CALM_S <= earliest_arrival && calm_use < members.len();
        let on_timer = waits_at_random(members.iter().map(|record| &record.events[..])) == Ok(false);
        (is_new && on_timer && 2 * refusals > sent && 2 * sent > self.traffic.between(onset, now)).then_some((
            script,
            onset,
            earliest_arrival,
        ))
    }
}
