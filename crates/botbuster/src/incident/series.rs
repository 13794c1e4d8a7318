//! Requests over time.

use botbuster_core::detector::Timeline;
use serde::{Deserialize, Serialize};

const BRIEF_BUCKETS: usize = 720;

/// Requests in buckets of `width` seconds, by their start.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Series {
    pub width: i64,
    pub buckets: Vec<(i64, u64)>,
}

impl Series {
    /// All of `timeline`, coarse enough to store.
    pub fn brief(timeline: &Timeline) -> Self {
        Self::new(timeline, 0, BRIEF_BUCKETS)
    }

    pub fn total(&self) -> u64 {
        self.buckets.iter().map(|&(_, count)| count).sum()
    }

    /// The part of `timeline` from `start`, in at most `most` buckets.
    pub fn new(timeline: &Timeline, start: i64, most: usize) -> Self {
        let mut buckets: Vec<_> = timeline.buckets().rev().take_while(|&(time, _)| time >= start).collect();
        buckets.reverse();
        let mut series = Self { width: timeline.width().into(), buckets };
        while series.buckets.len() > most {
            series.width *= 2;
            let start = |&(time, _): &(i64, u64)| time - time % series.width;
            let merged = series.buckets.chunk_by(|a, b| start(a) == start(b));
            series.buckets =
                merged.map(|parts| (start(&parts[0]), parts.iter().map(|&(_, count)| count).sum())).collect();
        }
        series
    }
}
