//! Shares who came before and who has logged in, so that a visitor keeps its place when it is sent to another node.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use async_nats::jetstream::{Context, kv};
use botbuster_core::Client;
use botbuster_edge::admission::Governors;
use botbuster_edge::gate::Gate;
use botbuster_edge::logins::Login;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Fleet;
use super::connection::persist;
use super::streams::{self, Reader};
use crate::state::Service;
use crate::text::{now, warn_once};

const NAME: &str = "sharing visitors through NATS";
const WAIT: Duration = Duration::from_millis(250);
const BATCH: usize = 100;
/// Visitors are sent this often, which keeps a week's values few. A login is sent at once, as its next page may go elsewhere.
const VISITORS_EVERY: Duration = Duration::from_secs(3);
/// Of each kind in one value, which stays well under NATS's 1 MiB.
const PER_VALUE: usize = 5000;

/// This is stored as JSON: add fields only with defaults, and a variant for a new version.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Value {
    /// The clients had all come by the time `at`.
    #[serde(rename = "visitors/1")]
    Visitors { node: u64, at: i64, clients: Vec<String>, logins: Vec<Login> },
}

/// What a node knows of its visitors.
#[derive(Clone)]
pub struct Visitors {
    pub gate: Arc<Gate>,
    /// `None` if the governor is off.
    pub governors: Option<Arc<Governors>>,
}

struct Sharer {
    node: u64,
    visitors: Visitors,
    service: Arc<Service>,
    /// What has been taken to be sent, and waits while NATS is away.
    clients: Vec<Client>,
    logins: Vec<Login>,
}

pub fn start(fleet: &Fleet, node: u64, visitors: Visitors, service: Arc<Service>) -> JoinHandle<()> {
    let (fleet, clients, logins) = (fleet.clone(), Vec::new(), Vec::new());
    let mut sharer = Sharer { node, visitors, service: service.clone(), clients, logins };
    std::thread::spawn(move || {
        _ = persist(
            &fleet,
            &service,
            |why| service.report(NAME, Some(why)),
            async |nats| sharer.share(&fleet, nats).await,
        );
    })
}

impl Sharer {
    async fn share(&mut self, fleet: &Fleet, nats: &Context) -> Result<()> {
        streams::open_all(fleet, nats).await?;
        let bucket = streams::bucket(fleet, nats, &streams::VISITORS).await?;
        let (mut reader, mut next_visitors) = (Reader::new(&bucket.stream, 1).await?, Instant::now());
        while !self.service.is_closed() {
            if self.clients.is_empty() && Instant::now() >= next_visitors {
                next_visitors = Instant::now() + VISITORS_EVERY;
                self.clients.extend(self.visitors.governors.iter().flat_map(|all| all.take_new_visitors()));
            }
            if self.logins.is_empty() {
                self.logins = self.visitors.gate.logins.members.take_changes();
            }
            self.push(&bucket).await?;
            reader.next(BATCH, WAIT).await?.iter().for_each(|message| self.take(&message.payload));
            self.service.report(NAME, None);
        }
        Ok(())
    }

    async fn push(&mut self, bucket: &kv::Store) -> Result<()> {
        while !self.clients.is_empty() || !self.logins.is_empty() {
            let clients = Vec::from_iter(self.clients.iter().take(PER_VALUE).map(Client::to_string));
            let logins = Vec::from_iter(self.logins.iter().take(PER_VALUE).copied());
            let json = serde_json::to_vec(&Value::Visitors { node: self.node, at: now(), clients, logins })?;
            bucket.put(format!("{:x}", xxh3_64(&json)), json.into()).await?;
            self.clients.drain(..PER_VALUE.min(self.clients.len()));
            self.logins.drain(..PER_VALUE.min(self.logins.len()));
        }
        Ok(())
    }

    fn take(&self, json: &[u8]) {
        match serde_json::from_slice(json) {
            Ok(Value::Visitors { node, at, clients, logins }) if node != self.node => {
                let (Visitors { gate, governors }, clients) =
                    (&self.visitors, Vec::from_iter(clients.iter().map(|text| Client::from(&text[..]))));
                clients.iter().for_each(|client| gate.first_seen.note(client, at));
                governors.iter().for_each(|governors| governors.add_visitors(&clients));
                gate.logins.members.adopt(&logins);
            }
            Ok(_) => {}
            Err(_) => warn_once("a value in the fleet's buckets was not understood: upgrade this node".into()),
        }
    }
}

#[test]
fn visitors_of_version_1_open() {
    let mut counts = Vec::new();
    for line in include_str!("../../tests/fixtures/visitors-1.jsonl").lines() {
        let value: Value = serde_json::from_str(line).unwrap();
        assert_eq!(serde_json::to_string(&value).unwrap(), line);
        let Value::Visitors { clients, logins, .. } = value;
        counts.push((clients.len(), logins.len()));
    }
    assert_eq!(counts, [(0, 1), (1, 0)]);
}
