//! The load of an incident: since when, how high, and how much of it has been looked at.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::detector::cohort::Period;
use crate::detector::surge::{Load, Surge};
use crate::detector::traffic::{MEMORY_S, SLOT_S};
use crate::detector::tuning;

/// A look takes in the latest requests of high load: about this many, from at least this many seconds.
const PERIOD_REQUESTS: f32 = 5000.0;
const MIN_PERIOD_S: u32 = 120;

#[derive(Serialize, Deserialize)]
pub struct Episode {
    pub surge: Surge,
    /// Whether the load alone showed it. If not, a script did, or the log began with it.
    pub has_surged: bool,
    pub noticed: u32,
    /// When the load was last high, and its requests a second then and at its peak.
    pub last_high: u32,
    pub rate: f32,
    pub peak_rate: f32,
    /// Requests from the onset to `last_high`, and since.
    pub requests: u64,
    pub later_requests: u64,
    /// The time of the latest look at its cohorts, and the requests since.
    pub looked: u32,
    pub unlooked: u64,
    /// The surge has ended, or there was none: only scrapers keep the incident open.
    #[serde(default)]
    pub is_over: bool,
}

impl Episode {
    pub fn new(surge: Surge, has_surged: bool, load: &Load, now: u32) -> Self {
        Self {
            requests: load.histories(&surge.scope).map(|history| history.requests_since(surge.onset)).sum(),
            peak_rate: load.histories(&surge.scope).map(|history| history.peak_rate()).sum(),
            rate: load.rate(&surge.scope, surge.scale, now),
            surge,
            has_surged,
            noticed: now,
            last_high: now,
            later_requests: 0,
            looked: 0,
            unlooked: 0,
            is_over: false,
        }
    }

    /// Takes the requests, by host, of the slot that ends at `now`.
    pub fn follow(&mut self, counts: &BTreeMap<u8, u32>, load: &Load, now: u32, tuning: &tuning::Surge) {
        let in_scope = counts.iter().filter(|(host, _)| self.surge.scope.contains(**host));
        let requests: u64 = in_scope.map(|(_, &requests)| u64::from(requests)).sum();
        self.peak_rate = self.peak_rate.max(requests as f32 / SLOT_S as f32);
        (self.later_requests, self.unlooked) = (self.later_requests + requests, self.unlooked + requests);
        let usual = self.surge.usual.unwrap_or(tuning.peak_share * self.peak_rate);
        if load.is_high(&self.surge, usual, now, tuning) {
            self.note_high(load, now);
        }
    }

    pub fn note_high(&mut self, load: &Load, now: u32) {
        (self.last_high, self.rate) = (now, load.rate(&self.surge.scope, self.surge.scale, now));
        self.requests += std::mem::take(&mut self.later_requests);
    }

    /// Takes in a later `surge`. Returns whether that reaches further hosts.
    pub fn widen(&mut self, surge: Surge, load: &Load) -> bool {
        let scope = self.surge.scope.with(&surge.scope);
        if scope == self.surge.scope {
            // At a long scale, a flood that has stopped shows for hours.
            self.has_surged |= surge.scale <= self.surge.scale;
            self.surge.scale = self.surge.scale.min(surge.scale);
            return false;
        }
        let usual = Some(load.histories(&scope).filter_map(|history| history.usual()).sum());
        (self.surge, self.has_surged) = (Surge { scope, usual, ..surge }, true);
        true
    }

    pub fn period(&self) -> Period {
        let length = ((PERIOD_REQUESTS / self.rate.max(f32::EPSILON)) as u32).clamp(MIN_PERIOD_S, MEMORY_S);
        let start = self.last_high.saturating_sub(length).max(self.surge.onset);
        Period {
            scope: self.surge.scope.clone(),
            onset: self.surge.onset,
            calm_until: self.surge.calm_until(),
            seconds: start..self.last_high,
            usual: self.surge.usual.unwrap_or(0.0),
            rate: self.rate,
        }
    }
}
