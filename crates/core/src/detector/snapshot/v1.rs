//! Version 1 of the snapshot. It is only read.

#![allow(dead_code, reason = "the encoding has no names, so a field must be read even if it is no longer used")]

use serde::Deserialize;

use super::v2::{Botnet, Trigger};
use crate::Client;
use crate::detector::terms::Sign;
use crate::detector::traffic::Timeline;

#[derive(Deserialize)]
pub struct Snapshot {
    pub seed: u64,
    pub now: Option<u32>,
    pub held: Vec<(u32, Client, Event)>,
    pub began: Option<u32>,
    pub next_decision: u32,
    pub last_sweep: u32,
    pub heard: bool,
    pub trigger: Trigger,
    pub records: Vec<(Client, Record)>,
    pub shed: u64,
    pub past: Past,
    /// The clients that had been refused in the last half hour.
    pub refused: Vec<(Client, Record)>,
    pub throwaways: Throwaways,
    /// The start and the end of the latest attack.
    pub tainted: (u32, u32),
    pub traffic: Timeline,
    /// The third part is no longer used.
    pub botnets: Vec<(u32, Sign, Vec<u32>, Botnet)>,
    pub opened: u32,
    pub pinned: Vec<(Client, u32)>,
    pub names: Vec<(u32, Vec<u8>)>,
}

#[derive(Clone, Copy, Deserialize)]
pub struct Event {
    pub time: u32,
    pub target: u32,
    pub path: u32,
    pub folder: u16,
    pub kind: u8,
    /// The lowest bit says that it has a query.
    pub flags: u8,
}

#[derive(Deserialize)]
pub struct Record {
    pub events: Vec<Event>,
    pub first_seen: u32,
    pub last_seen: u32,
    pub requests: u32,
    pub echoes: u32,
    pub rank: u32,
    pub botnet: Option<u32>,
    pub witness: bool,
    pub fresh: bool,
}

#[derive(Deserialize)]
pub struct Past {
    pub trails: Vec<(Client, Vec<Event>)>,
    pub events: u64,
    pub newcomers: u64,
    pub evictions: u64,
}

#[derive(Deserialize)]
pub struct Throwaways {
    pub usual: [f32; 2],
    pub minutes: u32,
    pub latest: Option<Swarm>,
    pub largest: Option<Swarm>,
}

#[derive(Deserialize)]
pub struct Swarm {
    pub onset: u32,
    pub last_seen: u32,
    pub clients: u64,
    pub requests: u64,
    pub paths: Vec<(u32, u64)>,
}
