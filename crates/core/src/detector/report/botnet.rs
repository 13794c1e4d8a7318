//! A botnet: its banned members, and the numbers behind its pictures.

use serde::{Deserialize, Serialize};

use super::stored;
use crate::detector::terms::{Collateral, Sign};
use crate::detector::traffic::Timeline;
use crate::paper::{Counts, Indicators};

/// A botnet, described by its banned members.
// This is stored as JSON: add fields only with defaults.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Botnet {
    /// Counts from 1, together with the incidents.
    pub id: u32,
    /// What gave it away.
    pub sign: Sign,
    /// When it arrived. Like the other times, in seconds since 1970.
    pub onset: i64,
    /// When its first member was banned.
    pub first_ban: i64,
    /// Its latest request.
    pub last_seen: i64,
    /// Whether it has been silent for long enough to count as gone.
    pub ended: bool,
    /// How many of its members were banned.
    pub clients: u64,
    /// Its requests and distinct messages.
    #[serde(flatten, with = "FlatCounts")]
    pub counts: Counts,
    /// Its share of all requests from `onset` to `last_seen`.
    pub share: f64,
    /// The size of an evenly used dictionary that would repeat as often as its own last did.
    pub dictionary_size: f64,
    /// The evidence that a ban last needed.
    pub threshold: f32,
    /// How the latest test fared on the calm period, for all botnets of that moment together.
    #[serde(flatten, with = "FlatCollateral")]
    pub collateral: Collateral,
    /// Its commonest methods and paths, with their requests. This is the attacker's text.
    pub targets: Vec<(String, u64)>,
    /// Its commonest user agents after a ban, with their requests. This is the attacker's text.
    pub agents: Vec<(String, u64)>,
    /// The IPv4 /16 and IPv6 /32 networks with the most members, and how many.
    pub networks: Vec<(String, u64)>,
    /// Its members' requests before their bans.
    #[serde(with = "stored::coarse_timeline")]
    pub before_ban: Timeline,
    /// Its members' requests after their bans: what a firewall would have stopped.
    #[serde(with = "stored::coarse_timeline")]
    pub after_ban: Timeline,
    /// It and the visitors, about when it was found.
    pub portrait: Portrait,
}

impl Botnet {
    /// The paper's indicators over its whole life.
    pub fn indicators(&self) -> Indicators {
        self.counts.indicators((self.last_seen - self.onset + 1).max(1) as f64)
    }
}

/// A botnet's [`Counts`], stored as two fields of the botnet itself.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Counts")]
struct FlatCounts {
    requests: u64,
    distinct: u64,
}

/// A botnet's [`Collateral`], stored as two fields of the botnet itself.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Collateral")]
struct FlatCollateral {
    #[serde(rename = "calm_banned")]
    banned: u32,
    #[serde(rename = "calm_clients")]
    clients: u32,
}

/// A botnet beside the visitors, in the sample of one decision.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Portrait {
    /// The log's time of the decision, in seconds since 1970.
    pub at: i64,
    /// The botnet's members, taken one by one. A later decision draws them again if they have sent far more.
    pub bots: Vec<Innovation>,
    /// The clients that look like visitors, taken one by one.
    pub visitors: Vec<Innovation>,
    /// Each whole number of evidence, with how many of the window's clients round down to it.
    pub evidence: Vec<(i32, u32)>,
    /// The same for the calm period's clients.
    pub calm_evidence: Vec<(i32, u32)>,
}

/// What some clients sent together, and what two explanations of them predict.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Innovation {
    /// Their requests.
    pub requests: u32,
    /// The distinct messages among them.
    pub distinct: u32,
    /// The distinct messages if they shared none.
    pub independent: u32,
    /// The distinct messages if they shared one dictionary, of the size that their own repeats show.
    pub one_dictionary: f32,
}
