//! What outlasts an incident: the numbers that have been given, what has ended, and the decisions not yet taken.

use serde::{Deserialize, Serialize};

use super::spared::SparedCohorts;
use crate::detector::report::{Botnet, Decision, Incident};

/// How many incidents, and how many botnets, are remembered when they have ended.
pub const MAX_ENDED: usize = 256;

#[derive(Default, Serialize, Deserialize)]
pub struct Ledger {
    /// The last number that was given to an incident or a botnet, and to a rule.
    pub last_number: u32,
    pub last_rule: u32,
    pub spared: SparedCohorts,
    #[serde(skip)]
    pub incidents: Vec<Incident>,
    #[serde(skip)]
    pub botnets: Vec<Botnet>,
    #[serde(skip)]
    pub decisions: Vec<Decision>,
}

impl Ledger {
    pub fn next_number(&mut self) -> u32 {
        self.last_number += 1;
        self.last_number
    }

    pub fn add_incident(&mut self, ended: Incident) {
        self.incidents.push(ended);
        // Crowds make room first, so that they cannot push an attack out.
        if self.incidents.len() > MAX_ENDED {
            let mildest = (0..MAX_ENDED).min_by_key(|&place| self.incidents[place].verdict);
            self.incidents.remove(mildest.unwrap_or(0));
        }
    }

    pub fn add_botnet(&mut self, ended: Botnet) {
        self.botnets.push(ended);
        self.botnets.drain(..self.botnets.len().saturating_sub(MAX_ENDED));
    }
}
