//! Version 2 of the snapshot. It is only read.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// A client's encoding is public, and so is fixed already.
pub use crate::Client;
use crate::detector::cohort::Addresses;
use crate::detector::policy::Action;
use crate::detector::terms::{CohortKind, Sign, Verdict};

/// A value of each of these types is stored as its place here.
pub const SIGNS: [Sign; 7] =
    [Sign::Dictionary, Sign::PrivateDictionaries, Sign::Walk, Sign::Replay, Sign::Refused, Sign::Pace, Sign::Suspected];
pub const VERDICTS: [Verdict; 3] = [Verdict::Crowd, Verdict::Doubt, Verdict::Attack];
pub const ACTIONS: [Action; 4] = [Action::Nothing, Action::Rule, Action::Suspect, Action::Ban];
pub const ADDRESSES: [Addresses; 3] = [Addresses::OfClients, Addresses::OfProxies, Addresses::Unknown];
pub const KINDS: [CohortKind; 4] = [CohortKind::Fast, CohortKind::Scripted, CohortKind::Unusual, CohortKind::Ordinary];

#[derive(Default, Serialize, Deserialize)]
pub struct Snapshot {
    pub seed: u64,
    pub now: Option<u32>,
    /// The lines whose time is still in doubt.
    pub held: Vec<(Client, Event, Option<Text>)>,
    pub next_decision: u32,
    pub last_sweep: u32,
    pub traffic: Traffic,
    pub load: Load,
    pub alarm: Alarm,
    pub incident: Option<Incident>,
    pub cases: Vec<Case>,
    pub witnesses: Vec<(Client, u32)>,
    pub numbered: u32,
    pub rules_numbered: u32,
    /// The latest, and the largest before it.
    pub swarms: [Option<Swarm>; 2],
}

#[derive(Default, Serialize, Deserialize)]
pub struct Traffic {
    pub began: Option<u32>,
    pub records: Vec<(Client, Record)>,
    pub shed: u64,
    pub complete_since: u32,
    pub past: Vec<(Client, Vec<Event>)>,
    pub evictions: u64,
    pub recent_samples: Vec<Sample>,
    pub calm_samples: Vec<Sample>,
    pub stride: Stride,
    pub hosts: Vec<Option<Host>>,
    pub names: Vec<(u32, Vec<u8>)>,
    pub timeline: Timeline,
}

#[derive(Serialize, Deserialize)]
pub struct Event {
    pub time: u32,
    pub target: u32,
    pub path: u32,
    pub place: u16,
    pub kind: u8,
    pub host: u8,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Record {
    pub events: Vec<Event>,
    pub aged: u8,
    pub first_seen: u32,
    pub arrived: u32,
    pub last_seen: u32,
    pub requests: u32,
    pub echoes: u32,
    pub beats: u64,
    pub entrance: u32,
    pub pace_began: u32,
    pub pace_total: u32,
    pub pace_since: u32,
    /// Requests, seconds, sprints and stretches.
    pub pace: [u8; 4],
    pub rank: u32,
    pub botnet: Option<u32>,
    pub witness: bool,
    pub fresh: bool,
    pub suspect_until: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Sample {
    pub client: Client,
    pub event: Event,
    pub text: Text,
}

#[derive(Serialize, Deserialize)]
pub struct Text {
    pub method: Box<[u8]>,
    pub target: Box<[u8]>,
    pub agent: Box<[u8]>,
    pub weight: u32,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Stride {
    pub length: u32,
    pub skip: u32,
    pub taken: u32,
    pub drawn: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Host {
    pub name: Box<[u8]>,
    pub last_seen: u32,
    pub timeline: Timeline,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Timeline {
    pub width: u32,
    pub buckets: Vec<(u32, u64)>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Load {
    pub filling: Vec<(u8, u32)>,
    pub whole: History,
    pub hosts: Vec<(u8, History)>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct History {
    pub scales: [Scale; 5],
    pub accepted: f32,
}

/// Each slot is its start and its requests.
#[derive(Default, Serialize, Deserialize)]
pub struct Scale {
    pub recent: Vec<(u32, u32)>,
    pub calm: Vec<(u32, u32)>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Alarm {
    pub clients: Gauge,
    pub requests: Gauge,
    pub slots: u32,
    pub alert_for_s: u32,
    pub unexamined: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Gauge {
    pub count: f32,
    pub recent: [f32; 3],
    pub usual: f32,
    pub variance: f32,
}

#[derive(Serialize, Deserialize)]
pub struct Incident {
    pub id: u32,
    pub verdict: u8,
    pub dissent: u8,
    pub is_overruled: bool,
    /// `None` for the whole log.
    pub scope: Option<Vec<u8>>,
    pub onset: u32,
    pub usual: Option<f32>,
    pub scale: u8,
    pub has_surged: bool,
    pub calm: Vec<(Client, Vec<Event>)>,
    pub sight: u8,
    pub noticed: u32,
    pub last_high: u32,
    pub rate: f32,
    pub peak_rate: f32,
    pub requests: u64,
    pub later_requests: u64,
    pub looked: u32,
    pub unlooked: u64,
    pub seek_rules_at: u32,
    pub cohorts: Vec<Cohort>,
    pub botnets: Vec<u32>,
    pub bans: u64,
    pub suspects: u64,
    pub calm_suspected: u32,
    pub calm_clients: u32,
    pub rules: Vec<Rule>,
    pub carriers: Vec<Client>,
}

#[derive(Serialize, Deserialize)]
pub struct Cohort {
    pub kind: u8,
    pub verdict: u8,
    pub earned: u8,
    pub findings: Vec<Finding>,
    pub clients: u64,
    pub load: Timeline,
    pub targets: Vec<(String, f64)>,
}

#[derive(Serialize, Deserialize)]
pub enum Finding {
    Pace(f64),
    Dictionary(f64),
    PrivateDictionaries,
    Walk,
    Replay,
    Stay,
    ComeOnce,
    Leave(f64),
    BrowseOn(f64),
    Entrance,
    UsualMix,
    CarriesVisitors,
    TooEarly,
    Brief,
}

#[derive(Serialize, Deserialize)]
pub struct Rule {
    pub id: u32,
    pub at: i64,
    pub until: i64,
    pub method: Option<String>,
    pub target: Option<String>,
    pub agent: Option<String>,
    pub coverage: f64,
    pub calm_share: f64,
    pub calm_requests: u32,
    pub calm_rate: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Case {
    pub id: u32,
    pub sign: u8,
    pub onset: u32,
    pub earliest_arrival: u32,
    pub first_ban: u32,
    pub first_request: u32,
    pub last_seen: u32,
    pub clients: u64,
    pub requests: u64,
    pub distinct: Vec<u32>,
    pub halvings: u32,
    pub paths: Vec<(u32, u64)>,
    pub agents: Vec<(u32, u64)>,
    pub networks: Vec<(IpAddr, u64)>,
    pub dictionary_size: f64,
    pub threshold: f32,
    pub calm_banned: u32,
    pub calm_clients: u32,
    pub portrait: Portrait,
    pub portrayed: u64,
    pub before_ban: Timeline,
    pub after_ban: Timeline,
}

#[derive(Serialize, Deserialize)]
pub struct Portrait {
    pub at: i64,
    pub bots: Vec<Innovation>,
    pub visitors: Vec<Innovation>,
    pub evidence: Vec<(i32, u32)>,
    pub calm_evidence: Vec<(i32, u32)>,
}

#[derive(Serialize, Deserialize)]
pub struct Innovation {
    pub requests: u32,
    pub distinct: u32,
    pub independent: u32,
    pub one_dictionary: f32,
}

#[derive(Serialize, Deserialize)]
pub struct Swarm {
    pub onset: i64,
    pub last_seen: i64,
    pub clients: u64,
    pub requests: u64,
    /// Each one's name, requests and share of the calm.
    pub targets: Vec<(String, u64, f64)>,
}
