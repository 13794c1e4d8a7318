//! Requests over time, for a chart.

use botbuster_core::detector::Timeline;

/// Requests in buckets of `width` seconds, by their start.
#[derive(Clone, Default)]
pub struct Series {
    pub width: i64,
    pub buckets: Vec<(i64, u64)>,
}

impl Series {
    pub fn whole(timeline: &Timeline) -> Self {
        Self::since(timeline, 0)
    }

    /// The part of `timeline` from `start`.
    pub fn since(timeline: &Timeline, start: i64) -> Self {
        let mut buckets: Vec<_> = timeline.buckets().rev().take_while(|&(time, _)| time >= start).collect();
        buckets.reverse();
        Self { width: timeline.width().into(), buckets }
    }
}
