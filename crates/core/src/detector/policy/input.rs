//! What the policy goes by: the findings of one look, and the verdict before it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::detector::cohort::{Addresses, Script};
use crate::detector::evidence::Finding;
use crate::detector::terms::{CohortKind, Verdict};

/// What one look at an incident has found.
pub struct Findings {
    pub now: u32,
    pub cohorts: Vec<CohortFindings>,
    pub addresses: Addresses,
    /// Only the botnets that are proved already were looked at, to find their latest members.
    pub is_partial: bool,
    /// The load showed no surge, so there is an incident only if the cohorts show one.
    pub is_presumed: bool,
    pub has_usual_load: bool,
    /// Requests a second from all clients.
    pub rate: f32,
    /// When the load was last high, and the incident's requests until then.
    pub last_high: u32,
    pub requests: u64,
    /// The scripts that were found are still being sent.
    pub scripts_are_active: bool,
    /// Whether anything has been held, and when the oldest open botnet got its first ban.
    pub has_held: bool,
    pub first_ban: Option<u32>,
    /// The operator wants suspects banned.
    pub bans_suspects: bool,
    /// The site fails, is slow, or sheds requests.
    pub is_distressed: bool,
    /// There is calm traffic to compare with.
    pub has_calm: bool,
    /// Bots seem to take most of the server's time, and are being watched before they get a rule.
    pub may_have_scraper: bool,
}

#[derive(Clone, Debug)]
pub struct CohortFindings {
    pub kind: CohortKind,
    pub script: Option<Script>,
    pub found: Vec<Finding>,
    /// About how many addresses it has, and how many of them are in the sample.
    pub clients: f32,
    pub sampled: usize,
    /// Requests a second.
    pub rate: f32,
    /// When its first members came.
    pub arrival: u32,
    /// For each member that is in a script's group too: those groups, and its requests a second there.
    pub also_scripted: Vec<(Vec<usize>, f32)>,
}

impl CohortFindings {
    /// A cohort of which nothing is known yet.
    pub fn new(kind: CohortKind, script: Option<Script>) -> Self {
        let (found, also_scripted) = Default::default();
        Self { kind, script, found, clients: 0.0, sampled: 0, rate: 0.0, arrival: 0, also_scripted }
    }

    pub fn has(&self, finding: Finding) -> bool {
        self.found.contains(&finding)
    }
}

/// The verdict on an incident.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Belief {
    pub verdict: Verdict,
    /// Looks in a row that have disagreed with the verdict.
    pub dissent: u8,
    /// The operator has said that it is a crowd.
    pub is_overruled: bool,
    pub addresses: Addresses,
    /// With the reasons for each judgement.
    pub cohorts: BTreeMap<CohortKind, (Judgement, Vec<Finding>)>,
    /// When rules may next be sought.
    pub seek_rules_at: u32,
    /// A scraper is part of it, so it is no crowd, whatever its cohorts are.
    #[serde(default)]
    pub has_scrapers: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Judgement {
    pub verdict: Verdict,
    pub action: Action,
}

/// The most that may be done about a cohort. Each allows those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Action {
    Nothing,
    Rule,
    Suspect,
    Ban,
}

impl Default for Belief {
    fn default() -> Self {
        let (verdict, addresses, cohorts) = (Verdict::Doubt, Addresses::Unknown, BTreeMap::new());
        Self { verdict, dissent: 0, is_overruled: false, addresses, cohorts, seek_rules_at: 0, has_scrapers: false }
    }
}

impl Belief {
    /// The verdict, with the most that any cohort has earned. `None` before any cohort is known.
    pub fn overall(&self) -> Option<Judgement> {
        let action = self.cohorts.values().map(|(judgement, _)| judgement.action).max()?;
        Some(Judgement { verdict: self.verdict, action })
    }

    pub fn judgement(&self, kind: CohortKind) -> Option<Judgement> {
        self.cohorts.get(&kind).map(|&(judgement, _)| judgement)
    }

    /// Takes the operator's word that it is a crowd.
    pub fn overrule(&mut self) {
        (self.is_overruled, self.verdict) = (true, Verdict::Crowd);
        let crowd = Judgement { verdict: Verdict::Crowd, action: Action::Nothing };
        self.cohorts.values_mut().for_each(|(judgement, _)| *judgement = crowd);
    }

    /// The operator has taken that word back.
    pub fn doubt_again(&mut self) {
        (self.is_overruled, self.verdict) = (false, Verdict::Doubt);
        self.cohorts.values_mut().for_each(|(judgement, _)| judgement.verdict = Verdict::Doubt);
    }
}

/// What is made of one cohort.
#[derive(Clone, Copy, Debug)]
pub struct Judged {
    /// Its place in [`Findings::cohorts`].
    pub place: usize,
    /// Its script's group, if it has one.
    pub group: Option<usize>,
    /// An unusual cohort is reported as part of a script if it mostly is.
    pub reported_as: CohortKind,
    pub judgement: Judgement,
}
