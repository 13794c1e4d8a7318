//! Keeps this node's bans and allowlist the same as the fleet's key-value buckets.
//!
//! Changes made here are pushed before any are pulled, so every node ends with what NATS got last.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use async_nats::jetstream::{Context, kv};
use botbuster_access::{banned_client, is_bannable};
use futures_util::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::Fleet;
use super::connection::persist;
use super::streams::{self, Message, Reader, birth};
use crate::state::{Entry, Service, State, Store};
use crate::text::{now, warn_once};

const NAME: &str = "sharing bans through NATS";
const POLL: Duration = Duration::from_millis(200);
const BATCH: usize = 5000;
const IN_FLIGHT: usize = 256;

/// A value in a bucket. This is stored as JSON: add fields only with defaults, and a variant for a new version.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Value {
    #[serde(rename = "ban/1")]
    Ban { client: String, banned: bool, since: i64, until: i64, strikes: u32, reason: String, evidence: Option<String> },
    #[serde(rename = "allow/1")]
    Allow { network: String, allowed: bool },
}

/// How far the mirroring has got. This is stored as JSON: add fields only with defaults.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Mirrored {
    /// Of the two buckets.
    births: [i64; 2],
    revisions: [u64; 2],
    serial: i64,
    allowlist: BTreeSet<String>,
}

/// The thread ends once `service` is closed and every change has been pushed, or NATS is away.
pub fn start(fleet: &Fleet, store: Store, service: Arc<Service>) -> JoinHandle<()> {
    let fleet = fleet.clone();
    std::thread::spawn(move || {
        _ = persist(
            &fleet,
            &service,
            |why| service.report(NAME, Some(why)),
            async |nats| mirror(&fleet, nats, &store, &service).await,
        )
    })
}

async fn mirror(fleet: &Fleet, nats: &Context, store: &Store, service: &Service) -> Result<()> {
    streams::open_all(fleet, nats).await?;
    let buckets =
        [streams::bucket(fleet, nats, &streams::BANS).await?, streams::bucket(fleet, nats, &streams::ALLOWLIST).await?];
    let births = buckets.each_ref().map(|bucket| birth(&bucket.stream));
    let known = store.recall::<Mirrored>("fleet_mirror")?.filter(|known| known.births == births);
    let (mut mirrored, mut waiting) = (known.unwrap_or(Mirrored { births, ..Mirrored::default() }), Vec::new());
    let mut of_bans = Reader::new(&buckets[0].stream, mirrored.revisions[0] + 1).await?;
    let mut of_allowlist = Reader::new(&buckets[1].stream, mirrored.revisions[1] + 1).await?;
    loop {
        let (is_last, before) = (service.is_closed(), mirrored.clone());
        push(&buckets, store, &mut mirrored).await?;
        if !waiting.is_empty() || mirrored != before {
            store.change(|| {
                // What changed here meanwhile must be pushed first.
                if store.last_serial()? <= mirrored.serial
                    && store.allowlist()?.iter().eq(BTreeSet::iter(&mirrored.allowlist))
                {
                    pull(std::mem::take(&mut waiting), store, &mut mirrored)?;
                }
                store.remember("fleet_mirror", &mirrored)
            })?;
        }
        if is_last {
            return Ok(());
        }
        if waiting.is_empty() {
            let (bans, allowed) = tokio::try_join!(of_bans.next(BATCH, POLL), of_allowlist.next(BATCH, POLL))?;
            waiting.extend(
                allowed.into_iter().map(|change| (1, change)).chain(bans.into_iter().map(|change| (0, change))),
            );
        }
        service.report(NAME, None);
    }
}

async fn push([bans, allowlist]: &[kv::Store; 2], store: &Store, mirrored: &mut Mirrored) -> Result<()> {
    let put = async |bucket: &kv::Store, name: &str, value: Value| -> Result<()> {
        bucket.put(name.replace(':', "_"), serde_json::to_vec(&value)?.into()).await?;
        Ok(())
    };
    let allowed: BTreeSet<String> = store.allowlist()?.into_iter().collect();
    for network in allowed.symmetric_difference(&mirrored.allowlist) {
        put(allowlist, network, Value::Allow { network: network.clone(), allowed: allowed.contains(network) }).await?;
    }
    mirrored.allowlist = allowed;
    while let entries = store.changes(&mut mirrored.serial, BATCH as i64)?
        && !entries.is_empty()
    {
        // Each node ends bans by itself.
        let shared =
            |entry: &Entry| matches!(entry.state, State::Banned | State::Pardoned) && entry.client.network().is_some();
        let puts = entries.into_iter().filter(shared).map(
            async |Entry { client, state, since, until, strikes, reason, evidence }| {
                let (client, banned) = (client.to_string(), state == State::Banned);
                put(bans, &client.clone(), Value::Ban { client, banned, since, until, strikes, reason, evidence }).await
            },
        );
        futures_util::stream::iter(puts).buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
    }
    Ok(())
}

fn pull(changes: Vec<(usize, Message)>, store: &Store, mirrored: &mut Mirrored) -> Result<()> {
    let mut exemptions = store.exemptions()?;
    for (which, change) in changes {
        mirrored.revisions[which] = change.sequence;
        match serde_json::from_slice(&change.payload) {
            Ok(Value::Allow { network, allowed }) if botbuster_logs::Networks::parse_one(&network).is_some() => {
                if allowed { store.allow(&network).map(drop) } else { store.disallow(&network).map(drop) }?;
                exemptions = store.exemptions()?;
            }
            Ok(Value::Ban { client, banned, since, until, strikes, reason, evidence }) => {
                let state = if banned { State::Banned } else { State::Pardoned };
                let entry = Entry { client: banned_client(&client), state, since, until, strikes, reason, evidence };
                let is_own = store
                    .entry(&entry.client)?
                    .is_some_and(|own| (own.state, own.since, own.until) == (state, since, until));
                if !is_own
                    && is_bannable(&entry.client)
                    && until > now()
                    && !(banned && exemptions.exemption(&entry.client).is_some())
                {
                    store.put(&entry)?;
                }
            }
            _ => warn_once("a value in the fleet's buckets was not understood: upgrade this node".into()),
        }
    }
    (mirrored.serial, mirrored.allowlist) =
        (store.last_serial()?.max(mirrored.serial), store.allowlist()?.into_iter().collect());
    Ok(())
}

#[test]
fn values_and_progress_of_version_1_open() {
    let ban = r#"{"kind":"ban/1","client":"192.0.2.1","banned":true,"since":1,"until":2,"strikes":3,"reason":"r","evidence":null}"#;
    assert!(matches!(serde_json::from_str(ban), Ok(Value::Ban { banned: true, since: 1, until: 2, strikes: 3, .. })));
    let allow = r#"{"kind":"allow/1","network":"192.0.2.0/24","allowed":true}"#;
    assert!(matches!(serde_json::from_str(allow), Ok(Value::Allow { allowed: true, .. })));
    let progress = r#"{"births":[1,2],"revisions":[3,4],"serial":5,"allowlist":[]}"#;
    assert!(matches!(
        serde_json::from_str(progress),
        Ok(Mirrored { births: [1, 2], revisions: [3, 4], serial: 5, .. })
    ));
}
