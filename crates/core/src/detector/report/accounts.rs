//! Who takes the server's time, and how the visitors fared.

use serde::{Deserialize, Serialize};

use crate::detector::evidence::Finding;
use crate::detector::terms::{Behaviour, Service, Trouble};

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
