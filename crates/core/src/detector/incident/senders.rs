//! What an incident's cohorts have sent. This is only for reports.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Client;
use crate::detector::cohort::Member;
use crate::detector::terms::{CohortKind, Collateral};
use crate::detector::traffic::tally::Commonest;
use crate::detector::traffic::{Names, SLOT_S, Timeline};

/// Targets that are reported of a cohort, and addresses of the proxies.
const TARGETS: usize = 10;
const MAX_CARRIERS: usize = 1000;
/// Agents that are reported of a cohort, and the samples that it takes to revise them.
const AGENTS: usize = 5;
const MIN_AGENT_SAMPLES: usize = 50;
/// Rates are tallied in whole numbers, of which this many make one request a second.
const RATE_UNITS: f32 = 1e6;
/// Buckets in a cohort's timeline.
const MAX_BUCKETS: usize = 4096;

#[derive(Default, Serialize, Deserialize)]
pub struct Senders {
    pub cohorts: BTreeMap<CohortKind, Description>,
    pub carriers: Vec<Client>,
    /// How the test for suspects fared on the calm clients.
    pub calm_suspected: Collateral,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Description {
    pub clients: u64,
    pub load: Timeline,
    pub targets: Vec<(String, f64)>,
    #[serde(default)]
    pub agents: Vec<(String, f64)>,
}

/// A sampled request: how many it stands for, and its cohort if it has one.
pub struct Share {
    pub time: u32,
    pub requests: u32,
    pub kind: Option<CohortKind>,
    pub agent: Vec<u8>,
}

impl Description {
    /// Describes its `members`, if they are at least half as many as they ever were.
    pub fn describe(&mut self, members: &[&Member<'_>], names: &Names) {
        let clients = members.iter().map(|member| member.stands_for).sum::<f32>().round() as u64;
        if clients == 0 || 2 * clients < self.clients {
            return;
        }
        self.clients = self.clients.max(clients);
        let (mut paths, mut total) = (Commonest::default(), 0);
        for member in members {
            let each = (RATE_UNITS * member.rate / member.events.len().max(1) as f32) as u64;
            member.events.iter().for_each(|event| paths.add_times(event.path, each));
            total += each * member.events.len() as u64;
        }
        let share = |(name, count): (String, u64)| (name, count as f64 / total.max(1) as f64);
        self.targets = names.of_commonest(&paths, TARGETS).into_iter().map(share).collect();
    }
}

impl Senders {
    /// Lists the busiest of the `proxies`.
    pub fn note_carriers(&mut self, proxies: &[Member<'_>]) {
        let mut busiest: Vec<&Member<'_>> = proxies.iter().collect();
        busiest.sort_by(|a, b| b.rate.total_cmp(&a.rate));
        self.carriers = busiest.iter().take(MAX_CARRIERS).map(|member| member.client.clone()).collect();
    }

    /// Names the agents that each cohort's `samples` give most.
    pub fn note_agents(&mut self, samples: &[Share]) {
        for (&kind, cohort) in &mut self.cohorts {
            let own = || samples.iter().filter(|sample| sample.kind == Some(kind));
            if !cohort.agents.is_empty() && own().count() < MIN_AGENT_SAMPLES {
                continue;
            }
            let mut agents = Commonest::default();
            own().for_each(|sample| agents.add_times(&sample.agent[..], sample.requests.into()));
            let total: f64 = own().map(|sample| f64::from(sample.requests)).sum();
            let share = |(agent, count): (&[u8], u64)| (String::from_utf8_lossy(agent).into(), count as f64 / total);
            cohort.agents = agents.top(AGENTS).into_iter().map(share).collect();
        }
    }

    /// Shares the requests of whole slots out among the cohorts, as their `samples` are.
    /// `all` has the true counts.
    pub fn share_load(&mut self, samples: &[Share], all: &Timeline, usual_rate: f32) {
        let mut slots = BTreeMap::<u32, BTreeMap<Option<CohortKind>, f64>>::new();
        for sample in samples {
            let slot = slots.entry(sample.time - sample.time % SLOT_S).or_default();
            *slot.entry(sample.kind).or_default() += f64::from(sample.requests);
        }
        let usual = f64::from(usual_rate) * f64::from(SLOT_S);
        for (&kind, cohort) in &mut self.cohorts {
            let excess = |(&start, shares): (&u32, &BTreeMap<Option<CohortKind>, f64>)| {
                let scale = if all.width() == SLOT_S {
                    all.between(start, start) as f64 / shares.values().sum::<f64>()
                } else {
                    1.0
                };
                let requests = scale * shares.get(&Some(kind)).unwrap_or(&0.0);
                (start, (requests - if kind == CohortKind::Ordinary { usual } else { 0.0 }).max(0.0).round() as u64)
            };
            cohort.load.replace(slots.iter().map(excess));
            cohort.load.widen_to(MAX_BUCKETS);
        }
    }
}
