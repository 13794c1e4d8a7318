//! What the detector says about clients.

use std::fmt;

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
    /// any [`Sign`] but a dictionary, it is a score on about the same scale.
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

/// What gave a botnet away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Sign {
    /// Its members draw at random from a dictionary that they share: the paper's botnet.
    #[default]
    Dictionary,
    /// Each member draws at random from a few of the site's targets that no other member has.
    PrivateDictionaries,
    /// Its members walk one list in order, pages and their parts alike.
    Walk,
    /// Its members play the same recorded visits, one after another.
    Replay,
    /// Its members come back on a timer for a few targets, though the site refuses them.
    /// Only an older snapshot holds such a botnet: these clients are suspects.
    Refused,
    /// Its members keep up a pace that nobody does.
    Pace,
    /// Its members are only suspects, and were banned because of [`crate::detector::Settings::ban_suspects`].
    Suspected,
}

/// The condition that kept a client, or its whole group, from a ban.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Spared {
    /// Its requests are too like a visitor's.
    WeakEvidence,
    /// Its requests came in too short a time.
    TooBrief,
    /// It was here well before its group arrived.
    AlreadyHere,
    /// It does not behave like the rest of its group.
    Atypical,
    /// Too few clients are like it.
    SmallGroup,
    /// Its group has not sent enough to be judged.
    TooEarly,
    /// Its group's members repeat themselves far less than they repeat one another.
    SeldomRepeats,
    /// Its group's members each ask for things of their own.
    NoSharedDictionary,
    /// Its group's requests follow an order.
    Ordered,
    /// Its group fetches a few targets on a timer.
    OnTimer,
    /// Its group asks for a few targets that have failed from the start.
    Retrying,
    /// Its group asks for a few targets, and has done so since the log began.
    Established,
    /// Its group is small and asks for what visitors ask for, as offices behind one address do.
    LikeGateways,
    /// Its group is too small a part of the load to matter.
    LightLoad,
    /// Too many of the calm period's clients look like its group.
    LikeVisitors,
    /// Its group is scripted, but people or their apps could send the same lines.
    CouldBeHonest,
}

impl fmt::Display for Spared {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::WeakEvidence => "the requests are too like a visitor's",
            Self::TooBrief => "the requests came in too short a time to judge",
            Self::AlreadyHere => "it was here well before the botnet arrived",
            Self::Atypical => "it does not behave like the botnet's members",
            Self::SmallGroup => "too few clients behave this way to make a botnet",
            Self::TooEarly => "the group has not sent enough to be judged",
            Self::SeldomRepeats => "the group's members seldom repeat themselves, like people with a browser cache",
            Self::NoSharedDictionary => "the group's members each ask for things of their own, like crawlers or apps",
            Self::Ordered => "the group's requests follow an order, like pages and their parts",
            Self::OnTimer => "the group fetches a few targets on a timer, as apps do",
            Self::Retrying => {
                "the group retries a few targets that have failed from the start, as people do in an outage"
            }
            Self::Established => "the group has asked for the same few targets since the log began, as apps do",
            Self::LikeGateways => "the group asks for what visitors ask for, as offices behind one address do",
            Self::LightLoad => "the group is too small a part of the load to matter",
            Self::LikeVisitors => "too many of the calm period's clients look like this group",
            Self::CouldBeHonest => "people or their apps could send the same lines as the group",
        })
    }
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
