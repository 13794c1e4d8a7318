//! The running accounts of an incident and of its botnets, from which they are told.

pub mod case;
mod cohorts;
mod portrait;
mod spared;

use std::collections::BTreeMap;

use super::cohort::{Calm, Period};
use super::evidence::Sight;
use super::surge::Surge;
use super::told::{Cohort, CohortKind, Collateral, Incident, Rule, Verdict};
use super::traffic::{Hosts, MEMORY_S, Scope, Traffic};
use super::verdict::Judgement;
use crate::Client;
pub use case::Case;
pub use cohorts::CohortAccount;
pub use spared::SparedCohorts;

/// A look takes in the latest requests of high load: about this many, from at least this many seconds.
const PERIOD_REQUESTS: f32 = 5000.0;
const MIN_PERIOD_S: u32 = 120;

/// A cohort that does not bear on the verdict is told of only if it sent this share of what the heaviest did.
const TOLD_SHARE: f32 = 0.1;

/// What is known of the present incident.
pub struct Account {
    pub id: u32,
    pub verdict: Verdict,
    /// Looks in a row that have disagreed with it.
    pub dissent: u8,
    /// The caller has said that it is a crowd.
    pub is_overruled: bool,
    pub surge: Surge,
    /// Whether the load alone showed it. If not, a script did, or the log began with it.
    pub has_surged: bool,
    pub calm: Calm,
    pub sight: Sight,
    pub noticed: u32,
    /// When the load was last high, and its requests a second then and at its peak.
    pub last_high: u32,
    pub rate: f32,
    pub peak_rate: f32,
    /// Requests from the onset to `last_high`, and since.
    pub requests: u64,
    pub later_requests: u64,
    /// The time of the latest look at its cohorts, and the requests since.
    pub looked: u32,
    pub unlooked: u64,
    /// When rules may next be sought.
    pub seek_rules_at: u32,
    pub cohorts: BTreeMap<CohortKind, CohortAccount>,
    pub botnets: Vec<u32>,
    pub bans: u64,
    pub suspects: u64,
    pub calm_suspected: Collateral,
    pub rules: Vec<Rule>,
    pub carriers: Vec<Client>,
}

impl Account {
    /// It has no number until it is announced.
    pub fn new(surge: Surge, has_surged: bool, traffic: &Traffic, now: u32) -> Self {
        let calm = if surge.usual.is_some() { Calm::before(&surge.taint(), traffic) } else { Calm::default() };
        let (cohorts, botnets, calm_suspected, rules, carriers) = Default::default();
        Self {
            id: 0,
            verdict: Verdict::Doubt,
            dissent: 0,
            is_overruled: false,
            surge,
            has_surged,
            calm,
            sight: Sight::Unknown,
            noticed: now,
            last_high: now,
            rate: 0.0,
            peak_rate: 0.0,
            requests: 0,
            later_requests: 0,
            looked: 0,
            unlooked: 0,
            seek_rules_at: 0,
            cohorts,
            botnets,
            bans: 0,
            suspects: 0,
            calm_suspected,
            rules,
            carriers,
        }
    }

    /// The verdict, with the most that any cohort has earned. `None` before any cohort is known.
    pub fn standing(&self) -> Option<Judgement> {
        let earned = self.cohorts.values().map(|cohort| cohort.judgement.earned).max()?;
        Some(Judgement { verdict: self.verdict, earned })
    }

    pub fn period(&self) -> Period {
        let length = ((PERIOD_REQUESTS / self.rate.max(f32::EPSILON)) as u32).clamp(MIN_PERIOD_S, MEMORY_S);
        let start = self.last_high.saturating_sub(length).max(self.surge.onset);
        Period {
            scope: self.surge.scope.clone(),
            onset: self.surge.onset,
            calm_until: self.surge.calm_until(),
            seconds: start..self.last_high,
            usual: self.surge.usual.unwrap_or(0.0),
            rate: self.rate,
        }
    }

    pub fn tell(&self, hosts: &Hosts, ended: bool) -> Incident {
        let mut cohorts: Vec<_> = self.cohorts.iter().map(|(&kind, cohort)| cohort.tell(kind)).collect();
        let requests = |cohort: &Cohort| cohort.load.buckets().map(|(_, count)| count).sum::<u64>();
        cohorts.sort_by_cached_key(|cohort| std::cmp::Reverse(requests(cohort)));
        let heaviest = cohorts.first().map_or(0, requests);
        cohorts
            .retain(|cohort| cohort.verdict >= self.verdict || requests(cohort) as f32 >= TOLD_SHARE * heaviest as f32);
        let hit = if let Scope::Hosts(hit) = &self.surge.scope { &hit[..] } else { &[] };
        Incident {
            id: self.id,
            verdict: self.verdict,
            onset: self.surge.onset.into(),
            noticed: self.noticed.into(),
            last_seen: self.last_high.into(),
            ended,
            hosts: hit.iter().filter_map(|&host| hosts.name(host)).collect(),
            usual_rate: self.surge.usual.map(f64::from),
            peak_rate: self.peak_rate.into(),
            requests: self.requests,
            cohorts,
            botnets: self.botnets.clone(),
            bans: self.bans,
            suspects: self.suspects,
            calm_suspected: self.calm_suspected,
            rules: self.rules.clone(),
            carriers: self.carriers.clone(),
        }
    }
}
