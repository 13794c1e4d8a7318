//! A worker's share of what its detector finds.
//!
//! The detector sees the whole fleet's requests, so that no share is too thin to show a flood. The worker acts only on
//! the clients of its own partitions, and only the one that leads tells of incidents and gives rules. The rest is kept
//! for a while, in case whoever should have acted has died.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use anyhow::Result;
use botbuster_core::Client;
use botbuster_core::detector::{Decision, Verdict};

use super::job::Job;
use super::numbers::Numbers;
use crate::incident::{Botnet, Incident};
use crate::state::fleet::partition_of;
use crate::state::{Service, Store};

/// Well past the time in which a dead worker's partitions are taken.
const KEPT_FOR: Duration = Duration::from_secs(120);
/// An incident that the leading worker does not see is over after this many seconds of the log without news.
const STALE_S: i64 = 900;

pub struct Share {
    partitions: u32,
    held: BTreeSet<u32>,
    leads: bool,
    numbers: Numbers,
    withheld: VecDeque<(Instant, Job)>,
    /// The latest news of each, by the detector's numbers, that has not been told.
    incidents: BTreeMap<u32, (Instant, Incident)>,
    botnets: BTreeMap<u32, (Instant, Botnet)>,
    /// The detector's present incidents.
    present: Vec<u32>,
}

impl Share {
    pub fn new(partitions: u32) -> Self {
        let (held, numbers, withheld, incidents, botnets) = Default::default();
        Self { partitions, held, leads: false, numbers, withheld, incidents, botnets, present: Vec::new() }
    }

    /// The detector's number for the fleet's incident `id`.
    pub fn own_number(&self, id: u32) -> Option<u32> {
        self.numbers.own(id)
    }

    /// Gives `write` this worker's part of `job`, and of what was withheld if its duty has grown.
    pub fn admit(
        &mut self,
        job: Option<Job>,
        service: &Service,
        store: &Store,
        write: impl Fn(Job) -> Result<()>,
    ) -> Result<()> {
        let (held, leads) = {
            let duty = service.duty();
            (duty.sure(), duty.leads())
        };
        self.withheld.retain(|(since, _)| since.elapsed() < KEPT_FOR);
        let has_grown = !held.is_subset(&self.held);
        (self.held, self.leads) = (held, leads);
        let mut due = if has_grown { std::mem::take(&mut self.withheld) } else { VecDeque::new() };
        let now = Instant::now();
        match job {
            Some(Job::Incidents(incidents)) => {
                self.present = incidents.iter().filter(|one| !one.ended).map(|one| one.id).collect();
                self.incidents.extend(incidents.into_iter().map(|one| (one.id, (now, one))));
            }
            Some(Job::Botnets(botnets)) => self.botnets.extend(botnets.into_iter().map(|one| (one.id, (now, one)))),
            job => due.extend(job.map(|job| (now, job))),
        }
        self.tell(store, &write)?;
        due.into_iter().try_for_each(|(since, job)| self.divide(job, since, store).and_then(&write))
    }

    fn tell(&mut self, store: &Store, write: impl Fn(Job) -> Result<()>) -> Result<()> {
        self.incidents.retain(|_, (since, _)| since.elapsed() < KEPT_FOR);
        self.botnets.retain(|_, (since, _)| since.elapsed() < KEPT_FOR);
        let untold = if self.leads { std::mem::take(&mut self.incidents) } else { self.incidents.clone() };
        for (own, (_, incident)) in untold {
            if (self.leads || self.numbers.get(own).is_none())
                && let Some(incident) = self.numbers.translate(incident, self.leads, store)?.filter(|_| self.leads)
            {
                write(Job::Incidents(vec![incident]))?;
            }
        }
        let numbered = self.botnets.extract_if(.., |&own, _| self.leads && self.numbers.get(own).is_some());
        for (own, (_, mut botnet)) in numbered {
            let Some(number) = self.numbers.get(own) else { continue };
            botnet.id = number.id;
            // Stored first, it is no news that it began.
            if number.is_inherited && store.botnet(number.id)?.is_none() {
                store.put_botnet(&botnet)?;
            }
            write(Job::Botnets(vec![botnet]))?;
        }
        Ok(())
    }

    /// The stored incident, ended, if it was left open by a worker that has gone. `now` is the log's.
    pub fn abandoned(&self, open: &Incident, now: Option<i64>) -> Option<Incident> {
        let is_stale = now.is_some_and(|now| now > open.last_seen + STALE_S);
        let is_seen = self.own_number(open.id).is_some_and(|own| self.present.contains(&own));
        let mut abandoned = (self.leads && is_stale && !is_seen).then(|| open.clone())?;
        abandoned.ended = true;
        Some(abandoned)
    }

    /// Returns this worker's part of `job`, under the fleet's numbers, and withholds the rest.
    fn divide(&mut self, job: Job, since: Instant, store: &Store) -> Result<Job> {
        let is_own = |client: &Client| self.held.contains(&partition_of(client, self.partitions));
        // What the fleet has not heard of yet will be its next incident.
        let present = || -> Result<(u32, bool)> {
            Ok(match store.present_incident()? {
                Some(incident) => (incident.id, incident.verdict == Verdict::Crowd),
                None => (store.last_number()? + 1, false),
            })
        };
        let number = |own: u32, present: u32| self.numbers.get(own).map_or(present, |number| number.id);
        let (own, others) = match job {
            Job::Bans(bans) => {
                let ((mut own, others), (present, _)): ((Vec<_>, Vec<_>), _) =
                    (bans.into_iter().partition(|(client, _)| is_own(client)), present()?);
                own.iter_mut().for_each(|(_, evidence)| evidence.group = number(evidence.group, present));
                (Job::Bans(own), (!others.is_empty()).then_some(Job::Bans(others)))
            }
            Job::Holds { decisions, is_past } => {
                let (mut own, others): (Vec<_>, Vec<_>) = decisions.into_iter().partition(|decision| match decision {
                    Decision::Suspect(suspect) => is_own(&suspect.client),
                    _ => self.leads,
                });
                let (present, is_crowd) = present()?;
                own.retain_mut(|decision| match decision {
                    Decision::Suspect(suspect) => {
                        suspect.incident = number(suspect.incident, present);
                        !is_crowd || self.leads
                    }
                    Decision::Rule(rule) | Decision::TraitRule(rule) => {
                        rule.incident = number(rule.incident, present);
                        true
                    }
                    Decision::Incident(news) => self.numbers.get(news.id).map(|number| news.id = number.id).is_some(),
                    _ => true,
                });
                for decision in &mut own {
                    if let Decision::Rule(rule) | Decision::TraitRule(rule) = decision {
                        self.numbers.translate_rule(rule, store)?;
                    }
                }
                (
                    Job::Holds { decisions: own, is_past },
                    (!others.is_empty()).then_some(Job::Holds { decisions: others, is_past }),
                )
            }
            other => (other, None),
        };
        self.withheld.extend(others.map(|job| (since, job)));
        Ok(own)
    }
}
