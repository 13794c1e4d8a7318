//! An incident: the load, who sends it, why we think so, and what was done.

use serde::{Deserialize, Serialize};

use super::{Rule, Sender, stored};
use crate::Client;
use crate::detector::evidence::Finding;
use crate::detector::terms::{CohortKind, Collateral, Verdict};
use crate::detector::traffic::Timeline;

/// A time of far more load than usual, of a botnet, of a scraper or of strain. Times are seconds since 1970.
// This and its cohorts are stored as JSON: add fields only with defaults.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Incident {
    /// Incidents and botnets are numbered together, from 1. An incident's first botnet has the incident's number.
    pub id: u32,
    /// The gravest of its cohorts' verdicts.
    pub verdict: Verdict,
    /// When the load began to rise.
    pub onset: i64,
    /// When it was noticed.
    pub noticed: i64,
    /// When the load was last high.
    pub last_seen: i64,
    /// Whether the load has been ordinary again for long enough.
    pub ended: bool,
    /// The hosts that it hits, or none if it is the whole log. This is the clients' text.
    pub hosts: Vec<String>,
    /// Their requests a second in calm times. `None` if the log shows no calm before the onset.
    pub usual_rate: Option<f64>,
    /// Their most requests a second, over 10 s.
    pub peak_rate: f64,
    /// Their requests from `onset` to `last_seen`.
    pub requests: u64,
    /// Who sends the excess, the heaviest first. Each kind is here at most once.
    pub cohorts: Vec<Cohort>,
    /// The [`super::Botnet::id`] of each of its botnets.
    pub botnets: Vec<u32>,
    /// How many times a client was banned.
    pub bans: u64,
    /// How many clients were suspected. Some may have been banned later.
    pub suspects: u64,
    /// How many calm clients the test for suspects would have named, counted in [`Collateral::banned`].
    pub calm_suspected: Collateral,
    /// The rules that are in force, or were when it ended, and that [are plain](Rule::is_plain).
    pub rules: Vec<Rule>,
    /// Its other rules.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub trait_rules: Vec<Rule>,
    /// Up to 1,000 of the addresses that carry the visitors too, the busiest first. They are never banned or suspected.
    #[serde(with = "stored::clients_as_text")]
    pub carriers: Vec<Client>,
    /// The scrapers that are part of it. One that came with no surge makes an incident alone, which has no cohorts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scrapers: Vec<Sender>,
    /// Requests [met strain](crate::Request::met_strain), and no surge, script or scraper explains that. The verdict is
    /// then a doubt that no [`super::Decision`] has announced, and nobody is held.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_only_strain: bool,
    /// Its verdict is the operator's word, given with [`crate::Detector::call_crowd`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_overruled: bool,
}

impl Incident {
    /// Its rules, plain or not.
    pub fn all_rules(&self) -> impl Iterator<Item = &Rule> + Clone {
        self.rules.iter().chain(&self.trait_rules)
    }
}

/// Clients that are alike, and send part of the excess. Its figures are estimates, from a sample.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cohort {
    /// What its members have in common.
    pub kind: CohortKind,
    /// The verdict on it.
    pub verdict: Verdict,
    /// Why, the weightiest first.
    pub findings: Vec<Finding>,
    /// The most members that it was seen to have at once.
    pub clients: u64,
    /// Its requests over time.
    #[serde(with = "stored::coarse_timeline")]
    pub load: Timeline,
    /// Its commonest methods and paths, each with its share of the cohort's requests. This is the clients' text.
    pub targets: Vec<(String, f64)>,
    /// The same for its user agents. Requests that give none are counted under the empty text.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub agents: Vec<(String, f64)>,
}

/// Where one client stands in the present incident.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Involvement {
    /// The [`Incident::id`].
    pub incident: u32,
    /// The cohort that it belongs to, if any.
    pub cohort: Option<CohortKind>,
    /// Whether it is a suspect.
    pub is_suspect: bool,
    /// Whether it was here before the load rose.
    pub came_earlier: bool,
    /// Whether it is taken to carry visitors, and so is never held.
    pub carries_visitors: bool,
    /// The natural log of how much likelier its requests are in the excess than in the calm traffic.
    pub likeness: f32,
    /// The likeness that a suspect needs. It must also have come back at least once.
    pub threshold: f32,
}
