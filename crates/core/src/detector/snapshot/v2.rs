//! Version 2 of the snapshot, in postcard's encoding, which has no names. It is only read.
//!
//! A struct's fields are named as the detector's are, which is how they are carried over. A tuple is carried over by
//! the order of its parts. Public types are used as they are, since their encoding may not change.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::Client;
use crate::detector::cohort::Addresses;
use crate::detector::evidence::Finding;
use crate::detector::policy::Judgement;
use crate::detector::report::{Portrait, Swarm};
use crate::detector::terms::{CohortKind, Collateral, Sign, Verdict};
use crate::detector::traffic::{Event, Timeline};

/// Five scales, each with its recent and its calm slots, and the accepted rate.
pub type History = ([[Vec<(u32, u32)>; 2]; 5], f32);
/// Two gauges, the slots, the seconds of alert, and the requests since the last fit.
pub type Trigger = ([(f32, [f32; 3], f32, f32); 2], u32, u32, u64);
/// The method, the target and the agent, and the weight.
pub type Text = ([ByteBuf; 3], u32);
pub type Sample = (Client, Event, Text);
pub type Trails = Vec<(Client, Vec<Event>)>;

#[derive(Default, Deserialize)]
pub struct Snapshot {
    pub seed: u64,
    pub now: Option<u32>,
    pub held: Vec<(Client, Event, Option<Text>)>,
    pub next_decision: u32,
    pub last_sweep: u32,
    pub traffic: Traffic,
    /// The present slot by host, the whole log's history, and each host's.
    pub load: (BTreeMap<u8, u32>, History, BTreeMap<u8, History>),
    pub trigger: Trigger,
    pub incident: Option<Incident>,
    pub botnets: Vec<(u32, Sign, Botnet)>,
    pub pinned: Vec<(Client, u32)>,
    pub last_number: u32,
    pub last_rule: u32,
    /// The latest, and the largest before it.
    pub swarms: [Option<Swarm>; 2],
}

#[derive(Default, Deserialize)]
pub struct Traffic {
    pub began: Option<u32>,
    pub records: Vec<(Client, Record)>,
    pub shed: u64,
    pub complete_since: u32,
    pub past: Trails,
    pub evictions: u64,
    pub recent_samples: Vec<Sample>,
    pub calm_samples: Vec<Sample>,
    pub stride: (u32, u32, u32, u64),
    pub hosts: Vec<Option<(ByteBuf, u32, Timeline)>>,
    pub names: Vec<(u32, Vec<u8>)>,
    pub timeline: Timeline,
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
    pub pace: (u32, u32, u32, u8, u8, u8, u8),
    pub rank: u32,
    pub group: Option<u32>,
    pub is_pinned: bool,
    pub has_news: bool,
    pub suspect_until: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Incident {
    pub id: u32,
    pub verdict: Verdict,
    pub dissent: u8,
    pub is_overruled: bool,
    /// `None` for the whole log.
    pub scope: Option<Vec<u8>>,
    pub onset: u32,
    pub usual: Option<f32>,
    pub scale: u8,
    pub has_surged: bool,
    pub calm: Trails,
    pub addresses: Addresses,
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
    pub calm_suspected: Collateral,
    pub rules: Vec<Rule>,
    pub carriers: Vec<Client>,
}

/// The last part has its clients, its load and its targets.
pub type Cohort = (CohortKind, Judgement, Vec<Finding>, (u64, Timeline, Vec<(String, f64)>));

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
pub struct Botnet {
    pub onset: u32,
    pub earliest_arrival: u32,
    pub first_ban: u32,
    pub first_request: u32,
    pub last_seen: u32,
    pub clients: u64,
    pub requests: u64,
    pub distinct: (Vec<u32>, u32),
    pub paths: BTreeMap<u32, u64>,
    pub agents: BTreeMap<u32, u64>,
    pub networks: BTreeMap<IpAddr, u64>,
    pub dictionary_size: f64,
    pub threshold: f32,
    pub collateral: Collateral,
    pub portrait: Portrait,
    pub portrayed: u64,
    pub before_ban: Timeline,
    pub after_ban: Timeline,
}
