//! Why one client is or is not banned.

use super::Weighed;
use crate::detector::terms::Spared;

/// How a client that is not banned stands.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Standing {
    /// The log's time of this judgement, in seconds since 1970.
    pub at: i64,
    /// The first condition that spares it. `None` if the next decision would ban it.
    pub spared: Option<Spared>,
    /// The natural log of how much likelier its requests are from a bot than from a visitor.
    pub evidence: f32,
    /// The evidence that a ban would need.
    pub threshold: f32,
    /// How many of its requests were weighed.
    pub requests: u32,
    /// Those that weighed most either way, heaviest first.
    pub weighed: Vec<Weighed>,
}
