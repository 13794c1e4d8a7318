//! What calm traffic looked like: a fading reservoir of earlier clients' requests.

use ahash::RandomState;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::event::Event;
use super::record::TRAIL;
use crate::Client;

const MAX_CLIENTS: usize = 6000;
const MAX_EVENTS: usize = 50_000;
/// A full reservoir takes this many newcomers a sweep, so one busy minute cannot replace it.
const NEWCOMERS: usize = 100;

#[derive(Default, Serialize, Deserialize)]
pub struct CalmHistory {
    pub trails: IndexMap<Client, Vec<Event>, RandomState>,
    events: usize,
    newcomers: usize,
    pub evictions: u64,
}

impl CalmHistory {
    pub fn events(&self) -> usize {
        self.events
    }

    pub fn begin_sweep(&mut self) {
        self.newcomers = 0;
    }

    /// Whether a client of this `rank` gets in, when `candidates` are leaving the window at once.
    pub fn wants(&self, client: &Client, rank: u32, candidates: usize) -> bool {
        let room = MAX_CLIENTS.saturating_sub(self.trails.len() - self.newcomers.min(self.trails.len()));
        let places = if self.events >= MAX_EVENTS - TRAIL { NEWCOMERS } else { room.max(NEWCOMERS) };
        u64::from(rank) * candidates as u64 <= u64::from(u32::MAX) * places as u64 || self.trails.contains_key(client)
    }

    pub fn learn(&mut self, client: &Client, events: &[Event]) {
        let known = self.trails.len();
        let trail = self.trails.entry(client.clone()).or_default();
        self.events -= trail.len();
        trail.extend_from_slice(events);
        trail.drain(..trail.len().saturating_sub(TRAIL));
        self.events += trail.len();
        self.newcomers += self.trails.len() - known;
        // Evicting at random makes the past fade exponentially.
        while self.trails.len() > MAX_CLIENTS || self.events > MAX_EVENTS {
            self.evictions = self.evictions.wrapping_add(0x9e37_79b9_7f4a_7c15);
            let victim = (self.evictions >> 32) as usize % self.trails.len();
            self.events -= self.trails.swap_remove_index(victim).map_or(0, |(_, trail)| trail.len());
        }
    }

    /// Unlearns the requests that turned out to be part of an incident.
    pub fn forget_events(&mut self, is_tainted: impl Fn(&Event) -> bool) {
        self.trails.retain(|_, trail| {
            trail.retain(|event| !is_tainted(event));
            !trail.is_empty()
        });
        self.events = self.trails.values().map(Vec::len).sum();
    }

    /// Unlearns a client that turned out to be no visitor.
    pub fn forget(&mut self, client: &Client) {
        self.events -= self.trails.swap_remove(client).map_or(0, |trail| trail.len());
    }
}
