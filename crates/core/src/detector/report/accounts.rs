//! Who takes the server's time, and how the visitors fared.

use serde::{Deserialize, Serialize};

use crate::detector::evidence::Finding;

/// The server's time over a stretch of the log, by sender. The shares are estimates, from a sample.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Accounts {
    /// Whether the log has response times. If not, the shares are of the requests for pages.
    pub has_times: bool,
    /// The largest first. Their shares add up to 1.
    pub senders: Vec<Sender>,
    /// How the requests of those who behave as people do were answered, if there were any.
    pub visitors: Option<Service>,
    /// The worst time in which the site failed or was slow, if there was one.
    pub trouble: Option<Trouble>,
}

/// Requests that have some traits in common.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sender {
    /// Which requests, in plain words that can begin a sentence. Parts are the clients' text, in printable ASCII.
    pub words: String,
    /// Its share of the server's time.
    pub share: f64,
    /// About how many requests it sent.
    pub requests: u64,
    /// Whether it behaves as people do.
    pub behaviour: Behaviour,
    /// Why.
    pub findings: Vec<Finding>,
    /// The name that it gives as a crawler, as `robots.txt` would have it: letters, digits, `-` and `_`.
    pub crawler: Option<String>,
}

/// What a [`Sender`] is like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Behaviour {
    /// People, or their apps.
    People,
    /// A crawler or a scraper.
    Bots,
    /// Too little is known, or it could be either.
    Unclear,
}

/// How some requests were answered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Service {
    /// The share that failed: the client gave up (499), or the application did (502, 503 and 504).
    pub failed_share: f64,
    /// The seconds within which half of the pages were answered, if the log has times.
    pub median_seconds: Option<f64>,
}

/// A time in which many answers failed, or were far slower than usual. Times are seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trouble {
    /// When it began.
    pub since: i64,
    /// When it was last seen.
    pub until: i64,
    /// It lasts until the log's present.
    pub is_ongoing: bool,
    /// How all requests were answered at its worst.
    pub worst: Service,
}

/// Who an address belongs to, by the caller's database.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Owner {
    /// The number of its autonomous system.
    pub asn: u32,
    /// The name of that.
    pub name: String,
    /// The length of the prefix of the range that the database has the address in.
    pub prefix: u8,
}

impl Owner {
    /// An owner with these fields.
    pub fn new(asn: u32, name: String, prefix: u8) -> Self {
        Self { asn, name, prefix }
    }
}
