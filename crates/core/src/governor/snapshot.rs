//! Saves who came before and what routes cost, so that a restart in mid-flood carries on.
//!
//! A snapshot is one byte of version and then postcard's encoding, which has no field names. So the types
//! here never change: to store something else, add a version.

use serde::{Deserialize, Serialize};

use super::cost::Cost;
use super::{Governor, Tuning};
use crate::Client;

const VERSION: u8 = 1;
/// No application has more workers than this.
const MOST_WORKERS: f64 = 1e6;

#[derive(Serialize, Deserialize)]
struct V1 {
    /// Each client as text, and whether it has returned.
    visitors: Vec<(String, bool)>,
    routes: Vec<(String, CostV1)>,
    site: CostV1,
    /// The limit and the usual load, of the working lane and of the quick one.
    lanes: [(f64, f64); 2],
}

#[derive(Serialize, Deserialize)]
struct CostV1(u32, f32, u32, f32, f32);

impl From<Cost> for CostV1 {
    fn from(Cost { answers, quick_share, worked, log_seconds, spread, .. }: Cost) -> Self {
        Self(answers, quick_share, worked, log_seconds, spread)
    }
}

fn cost(CostV1(answers, quick_share, worked, log_seconds, spread): CostV1) -> Option<Cost> {
    Some(Cost { answers, quick_share, worked, log_seconds, spread, is_abused: false }).filter(Cost::is_sound)
}

/// Why a snapshot could not be restored.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RestoreError {
    /// A later release wrote it, in this version.
    #[error("the governor's snapshot has version {0}, which a later release wrote")]
    Newer(u8),
    /// It is no snapshot, or not a whole one.
    #[error("the governor's snapshot is damaged")]
    Damaged,
}

impl Governor {
    /// What it has learned, in about 6 MB at most. Every later release can restore it.
    pub fn snapshot(&self, now: f64) -> Vec<u8> {
        self.snapshot_later(now)()
    }

    /// Copies what [`Self::snapshot`] needs. The result does the slow part, for which the governor need not be locked.
    pub fn snapshot_later(&self, now: f64) -> impl FnOnce() -> Vec<u8> + use<> {
        let visitors = self.clients.visitors_before(now - self.tuning.margin_s);
        let visitors: Vec<(Client, bool)> =
            visitors.map(|(client, has_returned)| (client.clone(), has_returned)).collect();
        let mut stored = V1 {
            visitors: Vec::new(),
            routes: self.routes.costs().map(|(name, cost)| (name.into(), cost.into())).collect(),
            site: self.routes.site.into(),
            // The places that were given for a passing slowness must not outlast it.
            lanes: [&self.working.capacity, &self.quick.capacity]
                .map(|capacity| (capacity.work_per_second().max(1.0), capacity.usual.company)),
        };
        move || {
            stored.visitors =
                visitors.into_iter().map(|(client, has_returned)| (client.to_string(), has_returned)).collect();
            postcard::to_extend(&stored, vec![VERSION]).unwrap_or_default()
        }
    }

    /// Carries on from a [`Self::snapshot`], with nothing in flight. Its clock may begin anew.
    pub fn restore(snapshot: &[u8], tuning: Tuning) -> Result<Self, RestoreError> {
        match snapshot.split_first() {
            Some((&VERSION, body)) => postcard::from_bytes(body).ok().and_then(|stored| open(stored, tuning)),
            Some((&version, _)) if version > VERSION => return Err(RestoreError::Newer(version)),
            _ => None,
        }
        .ok_or(RestoreError::Damaged)
    }
}

fn open(V1 { visitors, routes, site, lanes }: V1, tuning: Tuning) -> Option<Governor> {
    let mut governor = Governor::new(tuning);
    for (client, has_returned) in visitors {
        governor.clients.recall(&Client::from(&client[..]), has_returned);
    }
    for (name, stored) in routes {
        name.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()).then_some(())?;
        governor.routes.put(&name, cost(stored)?);
    }
    governor.routes.site = cost(site)?;
    for (lane, (workers, usual)) in [&mut governor.working, &mut governor.quick].into_iter().zip(lanes) {
        [workers, usual].iter().all(|count| (1.0..MOST_WORKERS).contains(count)).then_some(())?;
        // One that never saw a calm load must still measure its routes, if it meets a flood.
        if usual > 1.0 {
            lane.capacity.recall(usual);
        }
        lane.capacity.limit.workers = workers;
    }
    Some(governor)
}
