//! Heavy groups of which nobody was banned. An [`super::Incident`] tells more of each.

use serde::{Deserialize, Serialize};

use crate::detector::terms::Spared;

/// A heavy group that repeats like a botnet, but that honest clients could explain.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Doubt {
    /// When it arrived, in seconds since 1970.
    pub onset: i64,
    /// About how many clients it has.
    pub clients: u64,
    /// Its requests a second.
    pub rate: f64,
    /// Why nobody was banned.
    pub reason: Spared,
    /// Its commonest methods and paths. This is the clients' text.
    pub targets: Vec<String>,
}

/// A surge of addresses that each sent a request or two. A viral link to something that has no
/// assets on this site looks the same.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Swarm {
    /// When it began, in seconds since 1970.
    pub onset: i64,
    /// The end of the last stretch in which it was seen.
    pub last_seen: i64,
    /// About how many addresses it has used.
    pub clients: u64,
    /// Their requests.
    pub requests: u64,
    /// What it asks for most.
    pub targets: Vec<Target>,
}

/// One method and path that a [`Swarm`] asks for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Target {
    /// The method, a space and the path, cut at 200 bytes. This is the attacker's text.
    pub name: String,
    /// The swarm's requests for it.
    pub requests: u64,
    /// Its share of the calm period's requests.
    pub calm_share: f64,
}
