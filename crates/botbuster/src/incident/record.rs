//! What is kept of an incident besides the detector's report. It is stored as JSON: add fields only with defaults.

use botbuster_core::detector::Incident;
use serde::{Deserialize, Serialize};

/// Times are the machine's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// When the load began to rise, and when the incident was closed.
    pub since: i64,
    pub until: Option<i64>,
    /// The most that was ever held. The detector forgets its holds when it takes them back.
    pub held: Held,
    /// Clients that were banned meanwhile for ignoring challenges, of which the detector does not hear.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub ignorers: u64,
    pub called_a_crowd: Option<Caller>,
    /// `None` if no gate saw it.
    pub turnout: Option<Turnout>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Held {
    pub bans: u64,
    pub suspects: u64,
    pub rules: u64,
}

impl Held {
    pub fn of(incident: &Incident) -> Self {
        Self { bans: incident.bans, suspects: incident.suspects, rules: incident.all_rules().count() as u64 }
    }

    pub fn or_more(self, other: Self) -> Self {
        let (bans, suspects) = (self.bans.max(other.bans), self.suspects.max(other.suspects));
        Self { bans, suspects, rules: self.rules.max(other.rules) }
    }
}

/// Who said that an incident is a crowd.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Caller {
    Operator,
    /// Only the records of earlier releases have this.
    Gate,
    Fleet,
}

/// What a client met at the gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Served,
    Challenged,
    Passed,
    /// For want of room, or by a ban, a budget or a rule.
    TurnedAway,
}

impl Fate {
    pub const ALL: [Self; 4] = [Self::Served, Self::Challenged, Self::Passed, Self::TurnedAway];
}

/// How many addresses met each [`Fate`] at least once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Turnout {
    /// Those that were here before the load rose, and all others.
    pub earlier: [u64; Fate::ALL.len()],
    pub new: [u64; Fate::ALL.len()],
    /// Some were forgotten meanwhile, and count again if they came back.
    pub is_rough: bool,
}

impl std::ops::AddAssign for Turnout {
    fn add_assign(&mut self, other: Self) {
        let counts = self.earlier.iter_mut().chain(&mut self.new);
        counts.zip(other.earlier.into_iter().chain(other.new)).for_each(|(own, more)| *own += more);
        self.is_rough = self.is_rough || other.is_rough;
    }
}
