//! The bucket of leases, as a node has read it: who is in the fleet, and who holds each partition.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, anyhow};
use async_nats::jetstream::stream::Stream;
use async_nats::jetstream::{Context, kv};
use serde::{Deserialize, Serialize};

use super::Fleet;
use super::connection::Dialer;
use super::streams::{self, Reader};
use crate::state::fleet::{FleetView, Heartbeat, Node, Storage};

const BATCH: usize = 1000;
const WAIT: Duration = Duration::from_millis(100);

/// A value in the bucket. This is stored as JSON: add fields only with defaults, and a variant for a new version.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind")]
pub enum Value {
    #[serde(rename = "node/1")]
    Node { node: u64, says: Heartbeat },
    #[serde(rename = "lease/1")]
    Lease(Lease),
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Lease {
    pub partition: u32,
    /// `None` if it was given up.
    pub holder: Option<u64>,
    /// The first message that no holder has had, in the stream that was made at `stream_birth`.
    pub cursor: u64,
    pub stream_birth: i64,
}

pub struct Members {
    pub bucket: kv::Store,
    reader: Reader,
    /// Each with NATS's time of it.
    nodes: BTreeMap<u64, (Heartbeat, f64)>,
    /// Each with its revision.
    pub leases: BTreeMap<u32, (Lease, u64)>,
    /// NATS's time of the newest value, so that no node's own clock matters.
    pub now: f64,
}

impl Members {
    pub async fn open(fleet: &Fleet, nats: &Context) -> Result<Self> {
        let bucket = streams::bucket(fleet, nats, &streams::LEASES).await?;
        let reader = Reader::new(&bucket.stream, 1).await?;
        Ok(Self { bucket, reader, nodes: BTreeMap::new(), leases: BTreeMap::new(), now: 0.0 })
    }

    pub async fn catch_up(&mut self) -> Result<()> {
        loop {
            for message in self.reader.next(BATCH, WAIT).await? {
                self.now = message.published;
                match serde_json::from_slice(&message.payload) {
                    Ok(Value::Node { node, says }) => _ = self.nodes.insert(node, (says, message.published)),
                    Ok(Value::Lease(lease)) => _ = self.leases.insert(lease.partition, (lease, message.sequence)),
                    Err(_) => {}
                }
            }
            if !self.reader.is_behind {
                return Ok(());
            }
        }
    }

    pub fn nodes(&self) -> impl Iterator<Item = (u64, Node)> {
        self.nodes.iter().map(|(&id, (says, heard))| {
            let held = self.leases.values().filter(|(lease, _)| lease.holder == Some(id));
            let partitions = held.map(|(lease, _)| lease.partition).collect();
            (id, Node { says: says.clone(), silent_s: (self.now - heard).max(0.0), partitions })
        })
    }

    /// For each partition, its holder if that is alive.
    pub fn holders(&self, partitions: u32) -> Vec<Option<u64>> {
        let alive: Vec<u64> = self.nodes().filter(|(_, node)| node.is_alive()).map(|(id, _)| id).collect();
        let holder = |partition| self.leases.get(&partition)?.0.holder.filter(|holder| alive.contains(holder));
        (0..partitions).map(holder).collect()
    }

    pub fn view(&self, fleet: &Fleet, nats: &Context, streams: &[Stream]) -> FleetView {
        let mut nodes: Vec<Node> = self.nodes().map(|(_, node)| node).collect();
        nodes.sort_by(|a, b| (a.role(), &a.says.name).cmp(&(b.role(), &b.says.name)));
        let holders = (0..).zip(self.holders(fleet.partitions));
        let storage = |stream: &Stream| {
            let info = stream.cached_info();
            let name = info.config.name.trim_start_matches("KV_").into();
            Storage {
                name,
                bytes: info.state.bytes,
                max_bytes: info.config.max_bytes,
                replicas: info.config.num_replicas,
            }
        };
        FleetView {
            nodes,
            unwatched: holders.filter(|(_, holder)| holder.is_none()).map(|(partition, _)| partition).collect(),
            storage: streams.iter().map(storage).collect(),
            is_cluster: nats.client().server_info().cluster.is_some(),
        }
    }
}

/// The fleet as it is now, for `doctor`.
pub fn probe(fleet: &Fleet) -> Result<FleetView> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let connected = Dialer::new(fleet)?.connect().await;
        let (nats, _) = connected.map_err(|error| anyhow!("{error:#}. Check fleet.url and the credentials"))?;
        let streams = streams::open_all(fleet, &nats).await?;
        let mut members = Members::open(fleet, &nats).await?;
        // Its time is NATS's present, even if every node has died.
        members.bucket.put("doctor", Default::default()).await?;
        members.catch_up().await?;
        Ok(members.view(fleet, &nats, &streams))
    })
}

#[test]
fn values_of_version_1_open() {
    let [node, lease] = include_str!("../../tests/fixtures/leases-1.jsonl").lines().collect::<Vec<_>>()[..] else {
        panic!()
    };
    assert!(matches!(serde_json::from_str(node), Ok(Value::Node { says: Heartbeat { is_worker: true, .. }, .. })));
    assert!(matches!(serde_json::from_str(lease), Ok(Value::Lease(Lease { holder: Some(_), cursor: 1.., .. }))));
}
