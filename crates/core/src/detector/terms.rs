//! The public words that every stage uses.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The verdict on a load. A later one is graver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// People explain it.
    Crowd,
    /// It is heavy and unlike the calm traffic, but honest clients could send the same lines.
    Doubt,
    /// No person or honest app sends this.
    Attack,
}

/// What the members of a cohort have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CohortKind {
    /// They send faster than people do.
    Fast,
    /// They share a dictionary, or a way of going through one.
    Scripted,
    /// They ask for other things than the calm traffic does.
    Unusual,
    /// They ask for what visitors always ask for.
    Ordinary,
}

/// How many of the calm period's clients the same test would have banned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Collateral {
    /// Those that it would have banned.
    pub banned: u32,
    /// Those that it was tried on. 0 if the log has no calm period.
    pub clients: u32,
}

/// What gave a botnet away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Sign {
    /// Its members draw at random from a dictionary that they share: the paper's botnet.
    #[default]
    Dictionary,
    /// Each member draws at random from a few of the site's targets that no other member has.
    PrivateDictionaries,
    /// Its members walk one list in order, pages and their assets alike.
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
            Self::Ordered => "the group's requests follow an order, like pages and their assets",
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

/// What a sender is like.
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

/// A time in which many responses failed, or were far slower than usual. Times are seconds since 1970.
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

/// When a rule holds the requests that it matches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum When {
    /// For as long as it is in force.
    #[default]
    Always,
    /// Only while the application is strained. Until then its requests are just served last.
    Strain,
}
