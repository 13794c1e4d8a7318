//! The load of an incident: since when, how high, and how much of it has been looked at.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Context;
use crate::detector::cohort::Period;
use crate::detector::surge::mix::Mix;
use crate::detector::surge::{Load, Span, Surge};
use crate::detector::traffic::{MEMORY_S, SLOT_S, Sample, Traffic};

/// A look takes in the latest requests of high load: about this many, from at least this many seconds.
const PERIOD_REQUESTS: f32 = 5000.0;
const MIN_PERIOD_S: u32 = 120;
/// A load is measured over this many slots at the shortest scale.
const MEASURED_SLOTS: f32 = 3.0;
/// A load is all there if a sample shows this share of it.
const WHOLE_SHARE: f32 = 0.8;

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
    /// It is not closed before this time, even then.
    #[serde(default)]
    pub open_until: u32,
    /// When a governor had more requests than the application could work on.
    #[serde(default)]
    pub strain: Option<Span>,
    /// The end of the last slot that had this load, and the requests until then. `last_high` lags behind that, and goes
    /// on with any other load.
    #[serde(default)]
    last_busy: Option<(u32, u64)>,
    /// What this load asks for.
    #[serde(default)]
    mix: Mix,
}

impl Episode {
    pub fn new(surge: Surge, has_surged: bool, load: &Load, now: u32) -> Self {
        // With no usual load, the onset is only where the log begins.
        let onset = surge.usual.map(|_| surge.onset);
        Self {
            requests: load.histories(&surge.scope).map(|history| history.requests_since(surge.onset)).sum(),
            peak_rate: load.histories(&surge.scope).map(|history| history.peak_rate(onset)).sum(),
            rate: load.rate(&surge.scope, surge.scale, now),
            surge,
            has_surged,
            noticed: now,
            last_high: now,
            later_requests: 0,
            looked: 0,
            unlooked: 0,
            is_over: false,
            open_until: 0,
            strain: None,
            last_busy: None,
            mix: Mix::default(),
        }
    }

    /// Takes the requests, by host, of the slot that ends at `now`.
    pub fn follow(&mut self, counts: &BTreeMap<u8, u32>, site: &Context<'_>) {
        let (now, tuning) = (site.now, &site.tuning.surge);
        let in_scope = counts.iter().filter(|(host, _)| self.surge.scope.contains(**host));
        let requests: u64 = in_scope.map(|(_, &requests)| u64::from(requests)).sum();
        (self.later_requests, self.unlooked) = (self.later_requests + requests, self.unlooked + requests);
        let is_its_own = self.surge.scale > 0 || !self.is_another_load(site);
        if is_its_own {
            self.peak_rate = self.peak_rate.max(requests as f32 / SLOT_S as f32);
        }
        let usual = self.surge.usual.unwrap_or(tuning.peak_share * self.peak_rate);
        let is_high = site.load.is_high(&self.surge, usual, now, tuning);
        if is_high {
            self.note_high(site.load, now);
        }
        let expected = usual * SLOT_S as f32;
        let least = (tuning.lasting_times * expected).max(expected + tuning.lasting_requests / MEASURED_SLOTS);
        // One slot says too little of a load that shows only at a longer scale.
        let is_busy = self.surge.scale > 0 || (requests as f32 >= least && is_its_own);
        if is_high && is_busy {
            self.note_busy(site.traffic, now);
        }
    }

    pub fn note_busy(&mut self, traffic: &Traffic, now: u32) {
        self.last_busy = Some((now, self.requests + self.later_requests));
        let samples = self.last_slot(traffic, now);
        // The slot in which one load gives way to another is half of each, and would be like both.
        if self.mix.share_in(&samples) >= WHOLE_SHARE {
            self.mix = Mix::of(&samples);
        }
    }

    /// When its load was last seen, and its requests until then.
    pub fn last_busy(&self) -> (u32, u64) {
        self.last_busy.unwrap_or((self.last_high, self.requests))
    }

    /// Whether its load has been gone for a while, and another has taken its place.
    pub fn has_given_way(&self, site: &Context<'_>) -> bool {
        let is_gone = self.surge.scale == 0 && site.now >= self.last_busy().0 + site.tuning.surge.gone_s;
        is_gone && self.is_another_load(site)
    }

    /// Whether the last slot's requests are from other clients than its own were, and for other things.
    fn is_another_load(&self, site: &Context<'_>) -> bool {
        let (samples, (last_busy, _)) = (self.last_slot(site.traffic, site.now), self.last_busy());
        let was_here = |sample: &&&Sample| {
            let record = site.traffic.roster.get(&sample.client);
            record.is_some_and(|record| {
                (self.surge.calm_until()..last_busy.saturating_sub(SLOT_S)).contains(&record.first_seen)
            })
        };
        let of_the_same_clients = samples.iter().filter(was_here).count() as f32 / samples.len().max(1) as f32;
        self.mix.share_in(&samples).max(of_the_same_clients) < site.tuning.surge.same_load_share
    }

    fn last_slot<'a>(&self, traffic: &'a Traffic, now: u32) -> Vec<&'a Sample> {
        let latest = traffic.samples.recent.iter().rev().take_while(|sample| sample.event.time + SLOT_S >= now);
        latest.filter(|sample| self.surge.scope.contains(sample.event.host)).collect()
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
        (self.surge, self.has_surged) =
            (Surge { scope, usual, tainted_since: self.surge.tainted_since, ..surge }, true);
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
