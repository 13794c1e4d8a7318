//! A governor that starts in mid-flood has only seen answers that queued, and would take those times for the usual ones.
//!
//! So once, it holds the back classes until the application has drained, and measures the routes anew.

/// The backlog gets this many seconds to drain, and the measuring then takes this many.
const DRAIN_S: f64 = 10.0;
const MEASURE_S: f64 = 3.0;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Calibration {
    #[default]
    Needed,
    Draining {
        since: f64,
    },
    Measuring {
        since: f64,
    },
    Done,
}

impl Calibration {
    pub fn is_under_way(self) -> bool {
        matches!(self, Self::Draining { .. } | Self::Measuring { .. })
    }

    /// Whether a request that `began` then had no queue before it.
    pub fn had_no_queue(self, began: f64) -> bool {
        matches!(self, Self::Measuring { since } if began >= since)
    }

    /// `oldest` is when the oldest request in flight began.
    pub fn next(self, knows_calm: bool, is_overloaded: bool, oldest: Option<f64>, now: f64) -> Self {
        match self {
            Self::Needed if knows_calm => Self::Done,
            Self::Needed if is_overloaded => Self::Draining { since: now },
            Self::Draining { since } if oldest.is_none_or(|began| began >= since) || now - since >= DRAIN_S => {
                Self::Measuring { since: now }
            }
            Self::Measuring { since } if now - since >= MEASURE_S => Self::Done,
            same => same,
        }
    }
}
