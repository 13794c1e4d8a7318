//! What an incident's cohorts have sent, and what was last believed of each.

use std::collections::BTreeMap;

use super::Account;
use crate::detector::cohort::Member;
use crate::detector::evidence::Sight;
use crate::detector::told::{Cohort, CohortKind, Finding, Verdict};
use crate::detector::traffic::tally::Commonest;
use crate::detector::traffic::{Names, SLOT_S, Sample, Timeline};
use crate::detector::verdict::{Earned, Judged, Judgement};

/// Targets that are told of a cohort, and addresses that are told of the proxies.
const TARGETS: usize = 10;
const MAX_CARRIERS: usize = 1000;
/// Rates are tallied in whole numbers, of which this many make one request a second.
const RATE_UNITS: f32 = 1e6;
/// Buckets in a cohort's timeline.
const MAX_BUCKETS: usize = 4096;

#[derive(Clone)]
pub struct CohortAccount {
    pub judgement: Judgement,
    pub findings: Vec<Finding>,
    pub clients: u64,
    pub load: Timeline,
    pub targets: Vec<(String, f64)>,
}

impl Default for CohortAccount {
    fn default() -> Self {
        let (findings, load, targets) = Default::default();
        Self {
            judgement: Judgement { verdict: Verdict::Doubt, earned: Earned::Nothing },
            findings,
            clients: 0,
            load,
            targets,
        }
    }
}

impl CohortAccount {
    /// Takes the picture of its `members`, if they are at least half as many as they ever were.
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

    pub fn tell(&self, kind: CohortKind) -> Cohort {
        let Self { judgement, findings, clients, load, targets } = self.clone();
        Cohort { kind, verdict: judgement.verdict, findings, clients, load, targets }
    }
}

impl Account {
    /// Writes the judgements in. An attack stays one, whatever is left when its bots are gone.
    pub fn record(&mut self, judged: &[Judged<'_>], names: &Names) {
        let mut by_kind = BTreeMap::<CohortKind, Vec<&Judged<'_>>>::new();
        judged.iter().for_each(|one| by_kind.entry(one.told_as).or_default().push(one));
        if judged.iter().any(|one| one.told_as != one.cohort.kind) {
            self.cohorts.remove(&CohortKind::Unusual);
        }
        // A cohort that is gone before anything was done about it was a passing look of another.
        if !judged.is_empty() {
            self.cohorts.retain(|kind, known| {
                by_kind.contains_key(kind)
                    || known.judgement.earned > Earned::Nothing
                    || known.judgement.verdict == Verdict::Crowd
            });
        }
        for (kind, alike) in &by_kind {
            let known = self.cohorts.entry(*kind).or_default();
            let gravest =
                alike.iter().max_by_key(|one| (one.judgement.earned, one.group.is_some(), one.cohort.members.len()));
            let is_news = |one: &&&Judged<'_>| {
                known.judgement.verdict != Verdict::Attack || one.judgement.verdict == Verdict::Attack
            };
            if let Some(one) = gravest.filter(is_news) {
                (known.judgement, known.findings) = (one.judgement, one.evidence.findings());
            }
            let parts = alike.iter().filter(|one| one.cohort.kind == *kind);
            known.describe(&parts.flat_map(|one| &one.cohort.members).collect::<Vec<_>>(), names);
        }
        let present = judged.iter().map(|one| one.judgement.verdict).max();
        if self.verdict != Verdict::Attack {
            self.verdict = present.unwrap_or(self.verdict);
        }
        if self.verdict == Verdict::Crowd {
            self.cohorts.retain(|_, known| known.judgement.verdict == Verdict::Crowd);
        }
    }

    /// Lists the busiest of `everyone` if they are proxies.
    pub fn note_carriers(&mut self, everyone: &[Member<'_>]) {
        let mut busiest: Vec<&Member<'_>> = everyone.iter().filter(|_| self.sight == Sight::Proxies).collect();
        busiest.sort_by(|a, b| b.rate.total_cmp(&a.rate));
        self.carriers = busiest.iter().take(MAX_CARRIERS).map(|member| member.client.clone()).collect();
    }

    /// Shares the requests of whole slots out among the cohorts, as their `samples` are. Each comes with
    /// its cohort, if it has one. `all` has the true counts.
    pub fn share_load(&mut self, samples: &[(&Sample, Option<CohortKind>)], all: &Timeline) {
        let mut slots = BTreeMap::<u32, BTreeMap<Option<CohortKind>, f64>>::new();
        for (sample, kind) in samples {
            let slot = slots.entry(sample.event.time - sample.event.time % SLOT_S).or_default();
            *slot.entry(*kind).or_default() += f64::from(sample.text.weight);
        }
        let usual = f64::from(self.surge.usual.unwrap_or(0.0)) * f64::from(SLOT_S);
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
