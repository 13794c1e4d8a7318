//! What the detector says about clients.

use crate::Client;

/// The decision to ban one client.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Ban {
    /// Who is banned.
    pub client: Client,
    /// The log's time of the decision, in seconds since 1970. Only earlier lines counted.
    pub at: i64,
    /// The [`super::Botnet::id`] of its botnet.
    pub botnet: u32,
    /// The [`super::Incident::id`].
    pub incident: u32,
    /// The natural log of how much likelier its requests are from a bot than from a visitor. For
    /// any [`Sign`](crate::detector::Sign) but a dictionary, it is a score on about the same scale.
    pub evidence: f32,
    /// The evidence that it had to exceed.
    pub threshold: f32,
    /// How many of its requests were weighed.
    pub requests: u32,
    /// When it was first seen, in seconds since 1970.
    pub first_seen: i64,
    /// The requests that weighed most either way, if [`crate::detector::Settings::detailed_bans`] reached to it.
    pub weighed: Vec<Weighed>,
}

/// One request, and how much it counted.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Weighed {
    /// Seconds since 1970.
    pub time: i64,
    /// Its method and target, if they are still known. This is the client's text.
    pub request: Option<String>,
    /// Its part in the evidence: positive if it is likelier from a bot.
    pub weight: f32,
}
