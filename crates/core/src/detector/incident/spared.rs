//! The heavy cohorts of which nobody was banned, as [`Doubt`] and [`Swarm`] report them.

use ahash::AHashMap;
use serde::{Deserialize, Serialize};

use super::episode::Episode;
use super::senders::Description;
use crate::detector::cohort::timing::waits_at_random;
use crate::detector::cohort::{Calm, Cohort, Member};
use crate::detector::report::{Doubt, Swarm, Target};
use crate::detector::terms::Spared;
use crate::detector::traffic::Names;
use crate::detector::traffic::tally::Commonest;
use crate::detector::tuning::Tuning;

const MAX_TARGETS: usize = 200;

#[derive(Default, Serialize, Deserialize)]
pub struct SparedCohorts {
    /// The heaviest that stayed.
    #[serde(skip)]
    pub doubt: Option<Doubt>,
    /// The latest that came once, and the largest before it.
    pub latest: Option<Swarm>,
    pub largest: Option<Swarm>,
}

impl SparedCohorts {
    pub fn note_doubt(&mut self, cohort: &Cohort<'_>, known: &Description, onset: u32, tuning: &Tuning) {
        if self.doubt.as_ref().is_some_and(|doubt| doubt.rate >= cohort.rate().into()) {
            return;
        }
        let is_on_timer = waits_at_random(cohort.trails(), &tuning.shape) == Ok(false);
        self.doubt = Some(Doubt {
            onset: onset.into(),
            clients: known.clients,
            rate: cohort.rate().into(),
            reason: if is_on_timer { Spared::OnTimer } else { Spared::CouldBeHonest },
            targets: known.targets.iter().take(3).map(|(name, _)| name.clone()).collect(),
        });
    }

    pub fn note_swarm(&mut self, members: &[Member<'_>], episode: &Episode, calm: &Calm, names: &Names) {
        let swarm = swarm(members, episode, calm, names);
        match self.latest.take() {
            // Its earlier addresses may have been forgotten since.
            Some(known) if known.onset == swarm.onset && known.requests > swarm.requests => {
                return self.latest = Some(Swarm { last_seen: swarm.last_seen, ..known });
            }
            Some(over) if over.onset != swarm.onset => {
                self.largest = self.largest.take().into_iter().chain([over]).max_by_key(|swarm| swarm.requests);
            }
            _ => {}
        }
        self.latest = Some(swarm);
    }

    /// The swarm of the `present` incident, or else the largest.
    pub fn swarm(&self, present: Option<&Episode>) -> Option<Swarm> {
        let is_present = |swarm: &&Swarm| present.is_some_and(|episode| swarm.onset == i64::from(episode.surge.onset));
        let largest = self.latest.iter().chain(&self.largest).max_by_key(|swarm| swarm.requests);
        self.latest.as_ref().filter(is_present).or(largest).cloned()
    }
}

/// Describes the `members` of a cohort that come once.
fn swarm(members: &[Member<'_>], episode: &Episode, calm: &Calm, names: &Names) -> Swarm {
    let (mut paths, mut clients, mut requests) = (Commonest::default(), 0.0, 0.0);
    for member in members {
        member.events.iter().for_each(|event| paths.add_times(event.path, member.stands_for.round() as u64));
        (clients, requests) = (clients + member.stands_for, requests + member.stands_for * member.events.len() as f32);
    }
    let mut in_calm = AHashMap::<u32, f64>::new();
    calm.events().flatten().for_each(|event| *in_calm.entry(event.path).or_default() += 1.0);
    let calm_requests = calm.requests().max(1) as f64;
    let target = |(path, requests)| {
        Some(Target {
            name: names.get(path)?,
            requests,
            calm_share: in_calm.get(&path).unwrap_or(&0.0) / calm_requests,
        })
    };
    Swarm {
        onset: episode.surge.onset.into(),
        last_seen: episode.last_high.into(),
        clients: clients as u64,
        requests: requests as u64,
        targets: paths.top(MAX_TARGETS).into_iter().filter_map(target).collect(),
    }
}
