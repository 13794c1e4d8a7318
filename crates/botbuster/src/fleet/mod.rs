//! Many servers as one, through NATS JetStream: shippers publish requests, workers judge them, and
//! every node mirrors the bans, suspects, rules and incidents.

mod certificates;
mod connection;
pub mod intake;
mod leases;
mod members;
mod mirror;
mod news;
mod plan;
mod sequencer;
pub mod shipper;
mod streams;
mod visitors;
mod wire;

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context as _, Result, bail, ensure};
use serde::Deserialize;

use crate::state::{Service, Store};
pub use members::probe;
pub use visitors::Visitors;

/// This node's number, which is made once and kept in the state.
const NODE: &str = "node/1";

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fleet {
    pub url: String,
    name: String,
    pub partitions: u32,
    pub worker: String,
    replicas: Option<usize>,
    max_megabytes: u32,
    /// Past this many lines a second in the fleet, a worker reads only its own partitions.
    split_above: u32,
    credentials: Option<PathBuf>,
    user: Option<String>,
    password: Option<String>,
    token: Option<String>,
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
}

impl Default for Fleet {
    fn default() -> Self {
        let (credentials, user, password, token, ca, cert, key) = Default::default();
        let (url, name, worker) = (String::new(), "botbuster".into(), "1/1".into());
        Self {
            url,
            name,
            partitions: 12,
            worker,
            replicas: None,
            max_megabytes: 2048,
            split_above: 100_000,
            credentials,
            user,
            password,
            token,
            ca,
            cert,
            key,
        }
    }
}

impl Fleet {
    pub fn check(&self) -> Result<()> {
        ensure!(!self.url.is_empty(), "a fleet needs the address of NATS, in --nats or fleet.url");
        connection::servers(self)?;
        ensure!(self.replicas.is_none_or(|count| (1..=5).contains(&count)), "fleet.replicas must be from 1 to 5");
        ensure!(self.max_megabytes > 0, "fleet.max_megabytes must be at least 1");
        let plain = |c: char| c.is_ascii_alphanumeric() || c == '-';
        ensure!(
            !self.name.is_empty() && self.name.chars().all(plain),
            "fleet.name may hold letters, digits and hyphens"
        );
        ensure!((1..=4096).contains(&self.partitions), "fleet.partitions must be from 1 to 4096");
        ensure!(self.cert.is_some() == self.key.is_some(), "fleet.cert and fleet.key go together");
        for path in [&self.credentials, &self.ca, &self.cert, &self.key].into_iter().flatten() {
            std::fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        }
        self.preferred_partitions().map(drop)
    }

    fn preferred_partitions(&self) -> Result<Vec<u32>> {
        match self.worker.split_once('/').map(|(own, all)| (own.parse::<u32>(), all.parse::<u32>())) {
            Some((Ok(1), Ok(1))) => Ok(Vec::new()),
            Some((Ok(own @ 1..), Ok(all))) if own <= all && all <= self.partitions => {
                Ok((own - 1..self.partitions).step_by(all as usize).collect())
            }
            _ => bail!("a worker is named like 1/2, the first of two, and there are at most {}", self.partitions),
        }
    }

    fn subject(&self, partition: impl std::fmt::Display) -> String {
        format!("{}.requests.{partition}", self.name)
    }

    /// Whether the state is of a worker from before leases, whose detector has learned from only a share of the site.
    pub fn has_thin_past(&self, store: &Store) -> Result<bool> {
        Ok(store.bytes(NODE)?.is_none()
            && store.bytes("fleet_cursors")?.is_some()
            && !self.preferred_partitions()?.is_empty())
    }
}

/// Starts what every node runs. The threads end once `service` is closed and all is shared, or NATS is away.
pub fn join(
    fleet: &Fleet,
    store: &Store,
    visitors: Option<Visitors>,
    certificates: Option<Arc<crate::certificates::Store>>,
    service: &Arc<Service>,
) -> Result<Vec<JoinHandle<()>>> {
    let node = store.recall(NODE)?.map_or_else(getrandom::u64, Ok)?;
    store.remember(NODE, &node)?;
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let name = format!("{}:{}", host.trim(), std::path::absolute(store.folder())?.display());
    let mut threads = vec![
        mirror::start(fleet, store.reopen()?, service.clone()),
        news::start(fleet, node, store.reopen()?, service.clone()),
        leases::start(fleet, node, name, service.clone())?,
    ];
    threads.extend(visitors.map(|visitors| visitors::start(fleet, node, visitors, service.clone())));
    threads.extend(certificates.map(|store| certificates::start(fleet, node, store, service.clone())));
    Ok(threads)
}
