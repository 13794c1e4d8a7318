//! Says when a search for scrapers is worth its cost, and over which seconds.

use std::collections::VecDeque;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::detector::traffic::{SLOT_S, WINDOW_S};

/// With fewer requests than this there is too little to search.
const MIN_REQUESTS: f64 = 60.0;
/// A burst has this many times the cost of the time before it.
const BURST_TIMES: f64 = 1.5;
/// Searches are at least this many seconds apart. While they find nothing and nothing changes, the gap doubles up to this.
const MIN_GAP_S: u32 = 20;
const MAX_GAP_S: u32 = 640;
/// In a log's first seconds, no request follows another yet.
pub const WARM_UP_S: u32 = 40;

/// The requests that nothing explains: neither a browser among the known pages nor a known scraper.
#[derive(Default, Serialize, Deserialize)]
pub struct Pulse {
    /// The start, the requests and the cost of each slot of the last five minutes that had any.
    slots: VecDeque<(u32, f64, f64)>,
    searched: u32,
    gap_s: u32,
    /// The start of the burst that was last searched, and its requests.
    burst: (u32, f64),
}

impl Pulse {
    pub fn add(&mut self, time: u32, requests: f64, cost: f64) {
        match self.slots.back_mut() {
            Some((start, all, total)) if time < *start + SLOT_S => (*all, *total) = (*all + requests, *total + cost),
            _ => self.slots.push_back((time - time % SLOT_S, requests, cost)),
        }
    }

    /// The seconds to search now, if any. The log `began` then, and is known until `now`.
    pub fn due(&mut self, began: u32, now: u32, is_distressed: bool, least_rate: f64) -> Option<Range<u32>> {
        self.slots.retain(|&(start, ..)| start <= now && now - start <= WINDOW_S);
        let (whole, waited) = (now.saturating_sub(WINDOW_S).max(began + WARM_UP_S)..now, now.abs_diff(self.searched));
        if waited < MIN_GAP_S || self.requests(&whole) < MIN_REQUESTS {
            return None;
        }
        let burst = self.burst(&whole).filter(|burst| self.requests(burst) >= MIN_REQUESTS);
        let size = burst.as_ref().map(|burst| (burst.start, self.requests(burst)));
        let is_news = size.is_some_and(|(start, requests)| {
            start.abs_diff(self.burst.0) > 2 * SLOT_S || requests > BURST_TIMES * self.burst.1
        });
        if self.requests(burst.as_ref().unwrap_or(&whole)) < least_rate * burst.as_ref().unwrap_or(&whole).len() as f64
        {
            return None;
        }
        if !is_news && waited < if is_distressed { self.gap_s.min(3 * MIN_GAP_S) } else { self.gap_s } {
            return None;
        }
        (self.searched, self.burst) = (now, size.unwrap_or_default());
        self.gap_s = if is_news { 2 * MIN_GAP_S } else { (2 * self.gap_s).clamp(MIN_GAP_S, MAX_GAP_S) };
        Some(burst.unwrap_or(whole))
    }

    pub fn search_again_soon(&mut self) {
        self.gap_s = 0;
    }

    fn within(&self, seconds: &Range<u32>) -> impl Iterator<Item = &(u32, f64, f64)> {
        self.slots.iter().filter(move |(start, ..)| seconds.contains(start))
    }

    fn requests(&self, seconds: &Range<u32>) -> f64 {
        self.within(seconds).map(|(_, requests, _)| requests).sum()
    }

    /// The stretch of `whole` that is furthest above its mean, if that stands out from the rest.
    fn burst(&self, whole: &Range<u32>) -> Option<Range<u32>> {
        let cost = |seconds: &Range<u32>| self.within(seconds).map(|(.., cost)| cost).sum::<f64>();
        let mean = cost(whole) / whole.len() as f64;
        let (mut best, mut most, mut run, mut excess) = (0..0, 0.0, 0..0, 0.0);
        for &(start, _, cost) in self.within(whole) {
            excess -= mean * f64::from(start.saturating_sub(run.end));
            if excess <= 0.0 {
                (run.start, excess) = (start, 0.0);
            }
            (run.end, excess) = (start + SLOT_S, excess + cost - mean * f64::from(SLOT_S));
            if excess > most {
                (best, most) = (run.clone(), excess);
            }
        }
        let elsewhere = (cost(whole) - cost(&best)) / whole.len().saturating_sub(best.len()).max(1) as f64;
        (cost(&best) > BURST_TIMES * elsewhere * best.len() as f64).then_some(best)
    }
}

#[test]
fn a_steady_load_is_searched_ever_more_seldom_and_a_burst_at_once() {
    let (mut pulse, mut searches) = (Pulse::default(), Vec::new());
    for start in (0..3100).step_by(10) {
        let requests = if (3000..3030).contains(&start) { 100.0 } else { 10.0 };
        pulse.add(start, requests, requests);
        searches.extend(pulse.due(0, start + 10, false, 0.5));
    }
    assert!(searches.iter().filter(|seconds| seconds.end < 3000).count() <= 10, "{searches:?}");
    assert!(searches.contains(&(3000..3030)), "{searches:?}");
}
