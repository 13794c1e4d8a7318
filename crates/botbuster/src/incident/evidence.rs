//! Why one client was banned.

use botbuster_core::detector::{self, Ban};
use serde::{Deserialize, Serialize};

/// This is stored: add fields only with defaults. Times are the log's.
#[derive(Clone, Serialize, Deserialize)]
pub struct Evidence {
    pub at: i64,
    pub group: u32,
    pub evidence: f32,
    pub threshold: f32,
    pub requests: u32,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub weighed: Vec<WeighedRequest>,
    /// The very address that claimed to be a search engine.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claimant: Option<std::net::IpAddr>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "StoredRequest", into = "StoredRequest")]
pub struct WeighedRequest {
    pub time: i64,
    pub request: Option<String>,
    /// Above 0 is more like a bot than a visitor.
    pub weight: f32,
}

/// A [`WeighedRequest`] is stored as an array.
type StoredRequest = (i64, Option<String>, f32);

impl From<StoredRequest> for WeighedRequest {
    fn from((time, request, weight): StoredRequest) -> Self {
        Self { time, request, weight }
    }
}

impl From<WeighedRequest> for StoredRequest {
    fn from(WeighedRequest { time, request, weight }: WeighedRequest) -> Self {
        (time, request, weight)
    }
}

impl From<&detector::Weighed> for WeighedRequest {
    fn from(weighed: &detector::Weighed) -> Self {
        Self { time: weighed.time, request: weighed.request.clone(), weight: weighed.weight }
    }
}

impl From<&Ban> for Evidence {
    fn from(ban: &Ban) -> Self {
        let &Ban { at, botnet: group, evidence, threshold, requests, .. } = ban;
        let weighed = ban.weighed.iter().map(WeighedRequest::from).collect();
        Self { at, group, evidence, threshold, requests, weighed, claimant: None }
    }
}
