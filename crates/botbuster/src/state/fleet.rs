//! What a node knows of its fleet: who is in it, and what this node must do.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use botbuster_core::Client;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::store::Suspicion;
use crate::text::{counted, listed};

/// A node that has not been heard for this long is silent, and its partitions may be taken.
pub const SILENCE_S: f64 = 15.0;
/// A worker stops acting on its leases well before that.
const LEASE_TRUSTED: Duration = Duration::from_secs(10);
/// Whoever holds this partition speaks for the fleet: it tells of incidents, and gives rules.
const LEADING_PARTITION: u32 = 0;

/// The same on every node and in every release, since shippers and workers must agree.
pub fn partition_of(client: &Client, partitions: u32) -> u32 {
    let mut room = [0; 320];
    let encoded = postcard::to_slice(client, &mut room).map_or(&[][..], |encoded| encoded);
    (xxh3_64(encoded) % u64::from(partitions)) as u32
}

/// What a node says of itself. This is stored in NATS as JSON: add fields only with defaults.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Heartbeat {
    pub name: String,
    pub is_worker: bool,
    /// It has caught up with the stream, and so knows the site.
    pub is_ready: bool,
    pub has_stopped: bool,
    pub preferred: Vec<u32>,
    pub enforces: bool,
    pub lag_s: f64,
    pub lines: u64,
    pub lost: Lost,
}

/// What was never judged.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Lost {
    /// NATS dropped them, at the stream's limit in bytes or in age.
    pub batches: u64,
    /// They came minutes behind the rest.
    pub late_lines: u64,
}

#[derive(Clone)]
pub struct Node {
    pub says: Heartbeat,
    pub silent_s: f64,
    pub partitions: Vec<u32>,
}

impl Node {
    pub fn is_alive(&self) -> bool {
        !self.says.has_stopped && self.silent_s < SILENCE_S
    }

    pub fn role(&self) -> &'static str {
        if self.says.is_worker { "worker" } else { "shipper" }
    }

    pub fn state(&self) -> &'static str {
        match (self.says.has_stopped, self.is_alive()) {
            (true, _) => "stopped",
            (false, true) => "running",
            (false, false) => "silent",
        }
    }
}

/// A stream or a bucket in NATS.
#[derive(Clone, Serialize)]
pub struct Storage {
    pub name: String,
    pub bytes: u64,
    pub max_bytes: i64,
    pub replicas: usize,
}

#[derive(Clone, Default)]
pub struct FleetView {
    pub nodes: Vec<Node>,
    pub unwatched: Vec<u32>,
    pub storage: Vec<Storage>,
    pub is_cluster: bool,
}

impl FleetView {
    pub fn problem(&self) -> Option<String> {
        let count = counted(self.unwatched.len() as u64, "partition");
        (!self.unwatched.is_empty()).then(|| {
            format!("no worker judges {count} of the fleet's requests. Start one with `botbuster watch --nats`")
        })
    }

    /// What the operator should know, though the site is protected.
    pub fn warnings(&self) -> Vec<String> {
        let silent = self.nodes.iter().filter(|node| node.state() == "silent");
        let mut warnings: Vec<String> =
            silent.map(|node| format!("the {} {} has gone silent", node.role(), node.says.name)).collect();
        let names = |test: fn(&Storage) -> bool| {
            let names: Vec<String> = self.storage.iter().filter(|one| test(one)).map(|one| one.name.clone()).collect();
            (!names.is_empty()).then(|| listed(&names))
        };
        warnings.extend(names(|one| one.replicas == 1).filter(|_| self.is_cluster).map(|names| {
            format!(
                "NATS is a cluster, but has one replica of {names}, which is lost with its node: set fleet.replicas = 3"
            )
        }));
        let is_full = |one: &Storage| one.max_bytes > 0 && one.bytes >= one.max_bytes as u64 / 10 * 9;
        warnings.extend(names(is_full).map(|names| format!("NATS drops the oldest of {names}, at the limit in bytes")));
        if self.nodes.iter().any(|node| node.says.lost.batches > 0) {
            warnings.push("NATS dropped requests before a worker had read them: raise fleet.max_megabytes".into());
        }
        warnings
    }

    pub fn public(&self) -> serde_json::Value {
        let node = |node: &Node| {
            serde_json::json!({
                "name": node.says.name,
                "role": node.role(),
                "state": node.state(),
                "heard_seconds_ago": node.silent_s.round(),
                "lag_seconds": node.says.lag_s,
                "partitions": node.partitions,
                "lines": node.says.lines,
                "enforcing": node.says.enforces,
                "dropped_batches": node.says.lost.batches,
                "late_lines": node.says.lost.late_lines,
            })
        };
        let nodes: Vec<_> = self.nodes.iter().map(node).collect();
        serde_json::json!({
            "nodes": nodes,
            "unwatched_partitions": self.unwatched,
            "storage": self.storage,
            "warnings": self.warnings(),
        })
    }
}

/// What the threads of one node tell each other about its part in the fleet.
#[derive(Default)]
pub struct Duty {
    pub held: BTreeSet<u32>,
    /// When the leases were last renewed. `None` before the first time.
    pub renewed: Option<Instant>,
    /// For each partition, the first message in the stream that no holder has had.
    pub cursors: BTreeMap<u32, u64>,
    /// The lines before each cursor that count once a lease has stored it. Until then the next holder would count them too.
    pub unconfirmed_lines: BTreeMap<u32, u64>,
    /// When the engine last went round its loop.
    pub pulse: Option<Instant>,
    pub is_ready: bool,
    /// The store has the fleet's incidents, so that a known one is not told of again.
    pub has_news: bool,
    pub lost: Lost,
    /// Suspects that the other nodes have yet to hear of.
    pub unshared: Vec<Suspicion>,
}

impl Duty {
    /// The partitions that no other worker can have taken.
    pub fn sure(&self) -> BTreeSet<u32> {
        if self.renewed.is_some_and(|renewed| renewed.elapsed() < LEASE_TRUSTED) {
            self.held.clone()
        } else {
            BTreeSet::new()
        }
    }

    pub fn leads(&self) -> bool {
        self.sure().contains(&LEADING_PARTITION)
    }
}
