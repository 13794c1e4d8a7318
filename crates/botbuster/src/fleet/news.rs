//! Keeps this node's incidents, rules, suspects and gate key the same as the fleet's.
//!
//! Each value only adds to what is known: a rule is prolonged or lifted, an incident goes on or ends. So the order in
//! which they come, and their coming twice, change nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use async_nats::jetstream::{Context, kv};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use botbuster_access::{Exemptions, Origin, Rule};
use botbuster_core::PatternError;
use botbuster_core::detector::{self, Verdict, When};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Fleet;
use super::connection::persist;
use super::streams::{self, Reader};
use crate::incident::{Caller, Incident};
use crate::state::{CacheOrder, GATE_KEY, Service, Store, Suspicion};
use crate::text::{now, warn_once};

const NAME: &str = "sharing suspects and rules through NATS";
const WAIT: Duration = Duration::from_millis(150);
const BATCH: usize = 100;
/// In one value, which stays well under NATS's 1 MiB.
const SUSPECTS_PER_VALUE: usize = 5000;
/// Of crowds and of other incidents, so many of the latest are looked at for news.
const RECENT: u32 = 3;

/// A value in a bucket. This is stored as JSON: add fields only with defaults, and a variant for a new version.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Value {
    /// `announced` is the verdict that the webhook was last told.
    #[serde(rename = "incident/1")]
    Incident { node: u64, incident: Box<Incident>, announced: Option<Verdict> },
    #[serde(rename = "crowd/1")]
    Crowd { incident: u32 },
    #[serde(rename = "rule/1")]
    Rule { rule: detector::Rule },
    /// A rule that is not plain. A node that knows only `rule/1` would hold too much by it, and cannot read this.
    #[serde(rename = "rule/2")]
    TraitRule { rule: detector::Rule },
    /// A rule with an action, which may be to allow. Older nodes cannot read this, and so cannot hold by it.
    #[serde(rename = "own-rule/1")]
    OwnRule { rule: Rule },
    /// The same with conditions, which a node that knows only `own-rule/1` would pass over.
    #[serde(rename = "own-rule/2")]
    ConditionalRule { rule: Rule },
    #[serde(rename = "adopted/1")]
    Adopted { rule: u32 },
    #[serde(rename = "lifted/1")]
    Lifted { rule: u32 },
    /// Each is a client, its incident, and from when until when.
    #[serde(rename = "suspects/1")]
    Suspects { node: u64, suspects: Vec<(String, u32, i64, i64)> },
    #[serde(rename = "key/1")]
    GateKey { key: String },
    #[serde(rename = "cache-order/1")]
    CacheOrder { order: CacheOrder },
}

impl From<detector::Rule> for Value {
    fn from(rule: detector::Rule) -> Self {
        if rule.is_plain() { Self::Rule { rule } } else { Self::TraitRule { rule } }
    }
}

struct Sharer {
    node: u64,
    store: Store,
    service: Arc<Service>,
    /// The fingerprint of each key's value in NATS.
    shared: BTreeMap<String, u64>,
}

pub fn start(fleet: &Fleet, node: u64, store: Store, service: Arc<Service>) -> JoinHandle<()> {
    let (fleet, mut sharer) =
        (fleet.clone(), Sharer { node, store, service: service.clone(), shared: BTreeMap::new() });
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
        let news = streams::bucket(fleet, nats, &streams::NEWS).await?;
        let suspects = streams::bucket(fleet, nats, &streams::SUSPECTS).await?;
        let (mut of_news, mut of_suspects) =
            (Reader::new(&news.stream, 1).await?, Reader::new(&suspects.stream, 1).await?);
        self.shared.clear();
        loop {
            let is_last = self.service.is_closed();
            self.pull(&mut of_news).await?;
            if of_news.is_behind {
                continue;
            }
            self.service.duty().has_news = true;
            self.push_news(&news).await?;
            self.push_suspects(&suspects).await?;
            self.pull(&mut of_suspects).await?;
            self.service.report(NAME, None);
            if is_last {
                return Ok(());
            }
        }
    }

    async fn push_news(&mut self, bucket: &kv::Store) -> Result<()> {
        const KEY: &str = "gate-key";
        if !self.shared.contains_key(KEY) {
            let mut random = vec![0; 64];
            getrandom::fill(&mut random)?;
            let key = BASE64_STANDARD.encode(self.store.bytes(GATE_KEY)?.unwrap_or(random));
            // The first node's is everyone's.
            _ = bucket.update(KEY, serde_json::to_vec(&Value::GateKey { key })?.into(), 0).await;
        }
        let mut values = Vec::new();
        if self.service.duty().leads() {
            for incident in self.store.incidents(RECENT, RECENT)?.into_iter().rev() {
                let (id, announced) = (incident.id, self.store.known_incident(incident.id)?.announced);
                values.push((
                    format!("incident.{id}"),
                    Value::Incident { node: self.node, incident: incident.into(), announced },
                ));
            }
        }
        values.extend(
            self.store.called_a_crowd()?.map(|incident| (format!("crowd.{incident}"), Value::Crowd { incident })),
        );
        // Both kinds have one key, so that a rule that changes its kind replaces itself.
        values.extend(self.store.rules_as_given()?.into_iter().map(|rule| (format!("rule.{}", rule.id), rule.into())));
        for rule in self.store.added_rules()? {
            let key = own_rule_key(&rule)?;
            values.push((
                key,
                if rule.conditions.is_empty() { Value::OwnRule { rule } } else { Value::ConditionalRule { rule } },
            ));
        }
        values.extend(
            self.store.adopted_rules()?.into_iter().map(|rule| (format!("adopted.{rule}"), Value::Adopted { rule })),
        );
        values.extend(
            self.store.lifted_rules()?.into_iter().map(|rule| (format!("lifted.{rule}"), Value::Lifted { rule })),
        );
        for order in self.store.cache_orders()? {
            let key = format!("cache-order.{:x}", xxh3_64(&serde_json::to_vec(&order.subject())?));
            values.push((key, Value::CacheOrder { order }));
        }
        for (key, value) in values {
            let json = serde_json::to_vec(&value)?;
            if self.shared.get(&key) != Some(&fingerprint(&value)?) {
                bucket.put(&key, json.into()).await?;
                self.shared.insert(key, fingerprint(&value)?);
            }
        }
        Ok(())
    }

    async fn push_suspects(&self, bucket: &kv::Store) -> Result<()> {
        loop {
            let listed = |one: &Suspicion| (one.client.to_string(), one.incident, one.since, one.until);
            let suspects: Vec<_> = self.service.duty().unshared.iter().take(SUSPECTS_PER_VALUE).map(listed).collect();
            let count = suspects.len();
            if count == 0 {
                return Ok(());
            }
            let json = serde_json::to_vec(&Value::Suspects { node: self.node, suspects })?;
            bucket.put(format!("{:x}", xxh3_64(&json)), json.into()).await?;
            self.service.duty().unshared.drain(..count);
        }
    }

    async fn pull(&mut self, reader: &mut Reader) -> Result<()> {
        let mut values = Vec::new();
        for message in reader.next(BATCH, WAIT).await? {
            match serde_json::from_slice::<Value>(&message.payload) {
                Ok(value) => {
                    // The subject is `$KV.bucket.key`.
                    let key =
                        message.subject.splitn(3, '.').nth(2).filter(|_| !matches!(value, Value::Suspects { .. }));
                    self.shared.extend(key.map(String::from).zip(Some(fingerprint(&value)?)));
                    values.push(value);
                }
                Err(_) => warn_once("a value in the fleet's buckets was not understood: upgrade this node".into()),
            }
        }
        if values.is_empty() {
            return Ok(());
        }
        let exemptions = self.store.exemptions()?;
        self.store.change(|| values.into_iter().try_for_each(|value| self.take(value, &exemptions)))
    }

    fn take(&self, value: Value, exemptions: &Exemptions) -> Result<()> {
        let store = &self.store;
        match value {
            Value::Incident { node, incident, announced } => {
                if node != self.node && !store.known_incident(incident.id)?.ended {
                    store.put_incident(&incident, announced)?;
                    if incident.ended || incident.verdict == Verdict::Crowd {
                        store.release(incident.id)?;
                    }
                }
            }
            Value::Crowd { incident } if store.incident(incident)?.is_some_and(|known| !known.ended) => {
                store.call_crowd(incident, Caller::Fleet)?
            }
            Value::Rule { rule } | Value::TraitRule { rule } => {
                let is_news = store.rules_as_given()?.iter().all(|known| known.id != rule.id || renews(&rule, known));
                if is_news && rule.until > now() && !self.is_let_go(rule.incident)? {
                    store.put_rule(&rule)?;
                }
            }
            Value::OwnRule { rule } | Value::ConditionalRule { rule } if rule.origin != Origin::Config => {
                match store.put_own_rule(rule) {
                    // One rule that does not fit must not stop all other news.
                    Err(error) if error.is::<PatternError>() => {
                        warn_once(format!("a rule of the fleet is left out: {error:#}"))
                    }
                    stored => stored?,
                }
            }
            Value::CacheOrder { order } => store.put_cache_order(order)?,
            Value::Adopted { rule } => store.note_adoption(rule)?,
            Value::Lifted { rule } => store.bar_rule(rule)?,
            Value::Suspects { node, suspects } if node != self.node => {
                for some in suspects.chunk_by(|a, b| a.1 == b.1) {
                    if self.is_let_go(some[0].1)? {
                        continue;
                    }
                    for &(ref client, incident, since, until) in some {
                        store.put_suspect(
                            &Suspicion { client: client.as_str().into(), incident, since, until },
                            0,
                            exemptions,
                        )?;
                    }
                }
            }
            Value::GateKey { key } => BASE64_STANDARD
                .decode(key)
                .iter()
                .filter(|key| key.len() == 64)
                .try_for_each(|key| store.set_bytes(GATE_KEY, key))?,
            Value::Crowd { .. } | Value::Suspects { .. } | Value::OwnRule { .. } | Value::ConditionalRule { .. } => {}
        }
        Ok(())
    }

    /// A crowd is not: its next verdict may be on its way, and if it stays one, its next news lets them go.
    fn is_let_go(&self, incident: u32) -> Result<bool> {
        Ok(self.store.known_incident(incident)?.ended || self.store.called_a_crowd()? == Some(incident))
    }
}

/// Two nodes may give two rules one number at the same moment. With a key each, neither is lost.
fn own_rule_key(rule: &Rule) -> Result<String> {
    let mut terms = serde_json::to_vec(&(&rule.name, &rule.selector, rule.action, rule.when, rule.budget))?;
    if !rule.conditions.is_empty() {
        terms.extend(serde_json::to_vec(&rule.conditions)?);
    }
    Ok(format!("own-rule.{}.{:x}", rule.id, xxh3_64(&terms)))
}

/// Whether `rule` is later news than `known`. One that changes when it holds may end sooner than it would have.
fn renews(rule: &detector::Rule, known: &detector::Rule) -> bool {
    let order = |rule: &detector::Rule| (rule.at, rule.until, rule.when == When::Always);
    if rule.when == known.when { rule.until > known.until } else { order(rule) > order(known) }
}

/// The same for the same news, whichever node tells it. A rule's news is how long it lasts, and when it holds.
fn fingerprint(value: &Value) -> Result<u64> {
    Ok(match value {
        Value::Incident { incident, announced, .. } => {
            let state = (
                incident.verdict,
                incident.ended,
                incident.last_seen,
                incident.requests,
                incident.bans,
                incident.suspects,
            );
            let counts = (incident.rules.len(), incident.trait_rules.len(), incident.scrapers.len());
            xxh3_64(&serde_json::to_vec(&(state, &incident.botnets, counts, announced))?)
        }
        Value::Rule { rule } | Value::TraitRule { rule } => xxh3_64(&serde_json::to_vec(&(rule.until, rule.when))?),
        Value::OwnRule { rule } | Value::ConditionalRule { rule } => {
            xxh3_64(&serde_json::to_vec(&(rule.since, rule.until))?)
        }
        Value::CacheOrder { order } => order.at.unsigned_abs(),
        _ => 0,
    })
}

#[test]
fn values_of_version_1_open() {
    let values =
        include_str!("../../tests/fixtures/news-1.jsonl").lines().map(|line| serde_json::from_str(line).unwrap());
    let kinds: std::collections::HashSet<_> = values.map(|value: Value| std::mem::discriminant(&value)).collect();
    assert_eq!(kinds.len(), 6);
}

#[test]
fn a_rule_of_version_2_opens_and_is_never_sent_as_version_1() {
    let lines: Vec<&str> = include_str!("../../tests/fixtures/news-2.jsonl").lines().collect();
    let Ok(Value::TraitRule { rule }) = serde_json::from_str(lines[0]) else { panic!("it is not a rule/2") };
    assert_eq!((rule.when, rule.more.networks().len(), rule.selector().patterns().count()), (When::Strain, 2, 4));
    assert_eq!(serde_json::to_string(&Value::from(rule)).unwrap(), lines[0]);
    assert!(matches!(serde_json::from_str(lines[1]), Ok(Value::Adopted { rule: 3 })));
}

#[test]
fn an_own_rule_of_version_1_opens() {
    let line = include_str!("../../tests/fixtures/news-3.jsonl").trim();
    let Ok(Value::OwnRule { rule }) = serde_json::from_str(line) else { panic!("it is not an own-rule/1") };
    assert!(own_rule_key(&rule).unwrap().starts_with("own-rule.1000000001."));
    assert_eq!(serde_json::to_string(&Value::OwnRule { rule }).unwrap(), line);
}

#[test]
fn an_order_to_the_cache_of_version_1_opens() {
    let line = include_str!("../../tests/fixtures/cache-1.jsonl").lines().next_back().unwrap();
    let Ok(Value::CacheOrder { order }) = serde_json::from_str(line) else { panic!("it is not a cache-order/1") };
    assert_eq!(serde_json::to_string(&Value::CacheOrder { order }).unwrap(), line);
}

#[test]
fn an_own_rule_of_version_2_opens_with_its_conditions() {
    let line = include_str!("../../tests/fixtures/news-4.jsonl").trim();
    let Ok(Value::ConditionalRule { rule }) = serde_json::from_str(line) else { panic!("it is not an own-rule/2") };
    assert_eq!(rule.conditions.cookie.as_deref(), Some("wp_*"));
    assert_eq!(serde_json::to_string(&Value::ConditionalRule { rule }).unwrap(), line);
}
