//! Says that this node is alive, and keeps a worker's share of the partitions.
//!
//! A lease changes hands by an update that names the revision it replaces, so JetStream lets only one worker win.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use async_nats::jetstream::kv::{UpdateError, UpdateErrorKind};
use async_nats::jetstream::{self, Context, ErrorCode};
use futures_util::future::try_join_all;
use tracing::warn;

use super::connection::persist;
use super::members::{Lease, Members, Value};
use super::plan::plan;
use super::{Fleet, streams};
use crate::state::fleet::{FleetView, Heartbeat};
use crate::state::{Role, Service};

const NAME: &str = "keeping in touch through NATS";
const ROUND: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(100);
/// The streams' sizes are looked up this often.
const SIZES_EVERY: Duration = Duration::from_secs(10);
/// A worker whose engine has not moved for this long has hung, and falls silent.
const HUNG: Duration = Duration::from_secs(20);
/// After NATS was away, every node is silent. They get this long to come back before their leases are taken.
const GRACE: Duration = Duration::from_secs(5);
/// A partition is between two holders for less than this.
const HANDOVER: Duration = Duration::from_secs(5);

struct Member {
    fleet: Fleet,
    node: u64,
    name: String,
    preferred: Vec<u32>,
    service: Arc<Service>,
    all_watched: Instant,
}

pub fn start(fleet: &Fleet, node: u64, name: String, service: Arc<Service>) -> Result<JoinHandle<()>> {
    let (fleet, preferred) = (fleet.clone(), fleet.preferred_partitions()?);
    let mut member =
        Member { fleet: fleet.clone(), node, name, preferred, service: service.clone(), all_watched: Instant::now() };
    Ok(std::thread::spawn(move || {
        _ = persist(&fleet, &service, |why| service.report(NAME, Some(why)), async |nats| member.keep(nats).await);
    }))
}

impl Member {
    async fn keep(&mut self, nats: &Context) -> Result<()> {
        let (mut streams, mut sized) = (streams::open_all(&self.fleet, nats).await?, Instant::now());
        let (mut members, began) = (Members::open(&self.fleet, nats).await?, Instant::now());
        loop {
            let (round, is_last) = (Instant::now(), self.service.is_closed());
            let says = self.heartbeat(is_last);
            let is_working = says.is_worker && self.service.duty().has_news;
            if self.service.duty().pulse.is_none_or(|pulse| pulse.elapsed() < HUNG) {
                let value = serde_json::to_vec(&Value::Node { node: self.node, says })?;
                members.bucket.put(format!("node.{:x}", self.node), value.into()).await?;
                members.catch_up().await?;
                if is_working {
                    self.settle(&members, streams::birth(&streams[0]), is_last, began.elapsed() >= GRACE).await?;
                    self.service.duty().renewed = Some(round);
                }
            }
            if is_last {
                return Ok(());
            }
            if sized.elapsed() >= SIZES_EVERY {
                (streams, sized) = (streams::open_all(&self.fleet, nats).await?, Instant::now());
            }
            members.catch_up().await?;
            self.service.set_problem("NATS's storage", streams::loss(&streams));
            self.publish(members.view(&self.fleet, nats, &streams));
            while round.elapsed() < ROUND && !self.service.is_closed() {
                tokio::time::sleep(POLL).await;
            }
        }
    }

    fn heartbeat(&self, has_stopped: bool) -> Heartbeat {
        let (is_ready, lost) = {
            let duty = self.service.duty();
            (duty.is_ready, duty.lost)
        };
        let status = self.service.status();
        Heartbeat {
            name: self.name.clone(),
            is_worker: status.role == Role::Watch,
            is_ready,
            has_stopped,
            preferred: self.preferred.clone(),
            enforces: !status.enforced_by.is_empty(),
            lag_s: status.lag_s(),
            lines: status.tally.lines,
            lost,
        }
    }

    /// Renews the leases that this worker should keep, gives up the others, and takes those that are free for it.
    async fn settle(&self, members: &Members, stream_birth: i64, is_last: bool, may_seize: bool) -> Result<()> {
        let mut workers: Vec<_> = members.nodes().filter(|(_, node)| node.is_alive() && node.says.is_worker).collect();
        // One that is still learning the site waits, unless no other is further.
        let holders = members.holders(self.fleet.partitions);
        if workers.iter().any(|(_, node)| node.says.is_ready) {
            workers.retain(|(id, node)| node.says.is_ready || holders.contains(&Some(*id)));
        }
        let workers: BTreeMap<u64, Vec<u32>> =
            workers.into_iter().map(|(id, node)| (id, node.says.preferred)).collect();
        let changes = (0..).zip(plan(&workers, &holders)).filter_map(|(partition, planned)| {
            let (lease, revision) = members.leases.get(&partition).copied().unwrap_or_default();
            let (is_mine, is_planned) = (lease.holder == Some(self.node), planned == Some(self.node) && !is_last);
            let is_free = lease.holder.is_none() || (may_seize && holders[partition as usize].is_none());
            let mut duty = self.service.duty();
            if !is_mine || !is_planned {
                duty.held.remove(&partition);
            }
            let unconfirmed = duty.unconfirmed_lines.entry(partition).or_default();
            if !is_mine {
                *unconfirmed = 0;
            }
            let lines = *unconfirmed;
            let cursor = duty.cursors.entry(partition).or_default();
            *cursor = (*cursor).max(if lease.stream_birth == stream_birth { lease.cursor } else { 0 });
            let lease = Lease { partition, holder: is_planned.then_some(self.node), cursor: *cursor, stream_birth };
            (is_mine || (is_planned && is_free)).then_some((lease, revision, lines))
        });
        let update = async |(lease, revision, lines): (Lease, u64, u64)| -> Result<()> {
            let (key, value) = (format!("partition.{}", lease.partition), serde_json::to_vec(&Value::Lease(lease))?);
            let is_won = match members.bucket.update(&key, value.clone().into(), revision).await {
                // The lease may also have aged out of the bucket.
                Err(error) if is_lost_race(&error) => members.bucket.update(&key, value.into(), 0).await.is_ok(),
                updated => updated.map(|_| true)?,
            };
            if is_won {
                *self.service.duty().unconfirmed_lines.entry(lease.partition).or_default() -= lines;
                let tally = &mut self.service.status().tally;
                (tally.lines, tally.requests) = (tally.lines + lines, tally.requests + lines);
            }
            let held = &mut self.service.duty().held;
            _ = if is_won && lease.holder.is_some() {
                held.insert(lease.partition)
            } else {
                held.remove(&lease.partition)
            };
            Ok(())
        };
        try_join_all(changes.collect::<Vec<_>>().into_iter().map(update)).await.map(drop)
    }

    fn publish(&mut self, view: FleetView) {
        if view.unwatched.is_empty() {
            self.all_watched = Instant::now();
        }
        self.service.set_problem(
            "judging the fleet's requests",
            view.problem().filter(|_| self.all_watched.elapsed() > HANDOVER),
        );
        let warnings = view.warnings();
        let known = self.service.status().fleet.replace(view).map(|old| old.warnings()).unwrap_or_default();
        warnings.into_iter().filter(|warning| !known.contains(warning)).for_each(|warning| warn!("{warning}"));
        self.service.report(NAME, None);
    }
}

/// From NATS 2.11, a cluster has a second code for this, while the winner's write is still under way.
fn is_lost_race(error: &UpdateError) -> bool {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    let code = causes.find_map(|cause| cause.downcast_ref().map(jetstream::Error::error_code));
    error.kind() == UpdateErrorKind::WrongLastRevision || code == Some(ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT)
}

#[test]
fn both_codes_of_a_lost_race_are_no_failure() {
    use jetstream::context::{PublishError, PublishErrorKind};
    let is_lost = |(kind, code): (PublishErrorKind, u32)| {
        let answer: jetstream::Error =
            serde_json::from_value(serde_json::json!({ "code": 400, "err_code": code })).unwrap();
        is_lost_race(&PublishError::with_source(kind, answer).into())
    };
    let answers = [
        (PublishErrorKind::WrongLastSequence, 10071),
        (PublishErrorKind::Other, 10164),
        (PublishErrorKind::Other, 10077),
    ];
    assert_eq!(answers.map(is_lost), [true, true, false]);
}
