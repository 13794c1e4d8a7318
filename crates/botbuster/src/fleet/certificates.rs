//! Shares the certificates that come by ACME. One node orders each, every node answers its challenge, and all serve it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use async_nats::jetstream::{Context, kv};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Fleet;
use super::connection::persist;
use super::streams::{self, Reader};
use crate::certificates::{Certificate, Errand, Store};
use crate::state::Service;
use crate::text::{now, warn_once};

const NAME: &str = "sharing certificates through NATS";
const WAIT: Duration = Duration::from_millis(250);
const BATCH: usize = 100;

/// This is stored as JSON: add fields only with defaults, and a variant for a new version.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Value {
    /// `pem` has the private key too.
    #[serde(rename = "certificate/1")]
    Certificate { directory: String, name: String, pem: String },
    #[serde(rename = "challenge/1")]
    Challenge { name: String, answer: String },
    /// Until then, only that node orders a certificate for `name`.
    #[serde(rename = "order/1")]
    Order { name: String, node: u64, until: i64 },
}

pub fn start(fleet: &Fleet, node: u64, store: Arc<Store>, service: Arc<Service>) -> JoinHandle<()> {
    let fleet = fleet.clone();
    std::thread::spawn(move || {
        let report = |why| service.report(NAME, Some(why));
        _ = persist(&fleet, &service, report, async |nats| share(&fleet, nats, node, &store, &service).await);
    })
}

async fn share(fleet: &Fleet, nats: &Context, node: u64, store: &Store, service: &Service) -> Result<()> {
    let bucket = streams::optional_bucket(fleet, nats, &streams::CERTIFICATES).await?;
    let mut reader = Reader::new(&bucket.stream, 1).await?;
    // Certificates by their authority and their name. Orders by their name, each with its node, its end and its revision.
    let (mut shared, mut orders) = (BTreeMap::new(), BTreeMap::new());
    while !service.is_closed() {
        for message in reader.next(BATCH, WAIT).await? {
            match serde_json::from_slice(&message.payload) {
                Ok(Value::Certificate { directory, name, pem }) => {
                    shared.extend(Certificate::parse(&pem, &pem).map(|certificate| ((directory, name), certificate)));
                }
                Ok(Value::Challenge { name, answer }) => store.tls.set_challenge(&name, &answer),
                Ok(Value::Order { name, node, until }) => _ = orders.insert(name, (node, until, message.sequence)),
                Err(_) => warn_once("a value in the fleet's buckets was not understood: upgrade this node".into()),
            }
        }
        if reader.is_behind {
            continue;
        }
        shared.iter().for_each(|((directory, name), certificate)| store.adopt(directory, name, certificate));
        let directory = store.folder().directory;
        for (name, own) in store.issued() {
            let subject = (directory.clone(), name.clone());
            if let Some(own) = own.filter(|own| shared.get(&subject).is_none_or(|known| own.is_later_than(known))) {
                let value = Value::Certificate { directory: directory.clone(), name, pem: own.pem.clone() };
                bucket.put(key("certificate", &subject)?, serde_json::to_vec(&value)?.into()).await?;
                shared.insert(subject, own);
            }
        }
        if let Some((errand, done)) = store.take_errand() {
            _ = done.send(run(errand, &bucket, node, &orders).await?);
        }
        service.report(NAME, None);
    }
    Ok(())
}

async fn run(
    errand: Errand,
    bucket: &kv::Store,
    node: u64,
    orders: &BTreeMap<String, (u64, i64, u64)>,
) -> Result<bool> {
    match errand {
        Errand::Claim { name, seconds } => {
            let (holder, until, revision) = orders.get(&name).copied().unwrap_or((node, 0, 0));
            let (key, value) = (key("order", &name)?, Value::Order { name, node, until: now() + seconds });
            // Of two nodes that try at once, one finds that the revision has changed.
            let is_free = holder == node || until < now();
            Ok(is_free && bucket.update(key, serde_json::to_vec(&value)?.into(), revision).await.is_ok())
        }
        Errand::Announce { name, answer } => {
            let (key, value) = (key("challenge", &name)?, Value::Challenge { name, answer });
            Ok(bucket.put(key, serde_json::to_vec(&value)?.into()).await.map(|_| true)?)
        }
    }
}

fn key(kind: &str, subject: &impl Serialize) -> Result<String> {
    Ok(format!("{kind}.{:x}", xxh3_64(&serde_json::to_vec(subject)?)))
}

#[test]
fn values_of_version_1_open() {
    let lines = Vec::from_iter(include_str!("../../tests/fixtures/certificates-1.jsonl").lines());
    assert_eq!(lines.len(), 3);
    for line in lines {
        let value: Value = serde_json::from_str(line).unwrap();
        assert_eq!(serde_json::to_string(&value).unwrap(), line);
        if let Value::Certificate { name, pem, .. } = value {
            assert_eq!(Certificate::parse(&pem, &pem).unwrap().names, [name]);
        }
    }
}
