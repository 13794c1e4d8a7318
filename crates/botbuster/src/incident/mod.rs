//! Incidents and their botnets, as plain values that are stored and shown.
//!
//! `watch` stores these as JSON: add fields only with defaults. Times are the log's.

mod botnet;
mod evidence;
mod series;
mod strain;

use botbuster_core::detector::{self, CohortKind, Collateral, Finding, Rule, Verdict};
use serde::{Deserialize, Serialize};

pub use botnet::Botnet;
pub use evidence::{Evidence, WeighedRequest};
pub use series::Series;
pub use strain::{ApplicationStatus, Condition, Fates, Strain};

/// A time of far more load than usual, or of a botnet. [`detector::Incident`] describes the fields.
#[derive(Clone, Serialize, Deserialize)]
pub struct Incident {
    pub id: u32,
    pub verdict: Verdict,
    pub onset: i64,
    pub noticed: i64,
    pub last_seen: i64,
    pub ended: bool,
    pub hosts: Vec<String>,
    pub usual_rate: Option<f64>,
    pub peak_rate: f64,
    pub requests: u64,
    pub cohorts: Vec<Cohort>,
    pub botnets: Vec<u32>,
    pub bans: u64,
    pub suspects: u64,
    pub calm_suspected: Collateral,
    pub rules: Vec<Rule>,
    pub carriers: Vec<String>,
}

/// Clients that are alike, and send part of the excess. Its figures are estimates.
#[derive(Clone, Serialize, Deserialize)]
pub struct Cohort {
    pub kind: CohortKind,
    pub verdict: Verdict,
    pub findings: Vec<Finding>,
    pub clients: u64,
    pub load: Series,
    pub targets: Vec<(String, f64)>,
}

impl From<&detector::Incident> for Incident {
    fn from(incident: &detector::Incident) -> Self {
        Self {
            id: incident.id,
            verdict: incident.verdict,
            onset: incident.onset,
            noticed: incident.noticed,
            last_seen: incident.last_seen,
            ended: incident.ended,
            hosts: incident.hosts.clone(),
            usual_rate: incident.usual_rate,
            peak_rate: incident.peak_rate,
            requests: incident.requests,
            cohorts: incident.cohorts.iter().map(Cohort::from).collect(),
            botnets: incident.botnets.clone(),
            bans: incident.bans,
            suspects: incident.suspects,
            calm_suspected: incident.calm_suspected,
            rules: incident.rules.clone(),
            carriers: incident.carriers.iter().map(ToString::to_string).collect(),
        }
    }
}

impl From<&detector::Cohort> for Cohort {
    fn from(cohort: &detector::Cohort) -> Self {
        Self {
            kind: cohort.kind,
            verdict: cohort.verdict,
            findings: cohort.findings.clone(),
            clients: cohort.clients,
            load: Series::brief(&cohort.load),
            targets: cohort.targets.clone(),
        }
    }
}

impl Incident {
    pub fn has(&self, finding: Finding) -> bool {
        self.cohorts.iter().any(|cohort| cohort.findings.contains(&finding))
    }

    pub fn has_answer(&self) -> bool {
        self.bans > 0 || self.suspects > 0 || !self.rules.is_empty()
    }

    /// Whether the detector is waiting to see what the newcomers do. Most crowds begin so.
    pub fn is_undecided(&self) -> bool {
        self.verdict == Verdict::Doubt
            && !self.has_answer()
            && (self.has(Finding::TooEarly) || self.has(Finding::Entrance))
    }

    /// Whether it is worth waking someone for.
    pub fn is_alarming(&self) -> bool {
        self.verdict > Verdict::Crowd && !self.is_undecided()
    }

    /// Whether throwaway addresses send a part of it.
    pub fn is_swarm(&self) -> bool {
        self.cohorts
            .iter()
            .any(|cohort| cohort.verdict > Verdict::Crowd && cohort.findings.contains(&Finding::ComeOnce))
    }

    /// Sorts the gravest last, and among equals the present one, then the heaviest.
    pub fn gravity(&self) -> impl Ord + use<> {
        (self.verdict, !self.ended, self.has_answer(), self.requests)
    }
}
