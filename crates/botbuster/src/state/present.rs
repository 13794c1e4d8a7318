//! The last moments, as the history has seen them go by.

use crate::incident::{ByGroup, Load, Outcomes};

#[derive(Clone, Copy, Debug, Default)]
pub struct Present {
    /// Requests a second. `None` until it has been watching for long enough.
    pub rate: Option<f64>,
    /// The last few seconds, or on a quiet site as many as it takes to judge by.
    pub latest: Stretch,
    /// The same for the earlier visitors alone, who are few beside a flood.
    pub of_earlier_visitors: Stretch,
    pub minute: Stretch,
    /// Since the process began.
    pub totals: Outcomes,
}

/// The requests of so many `seconds` up to now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stretch {
    pub seconds: i64,
    pub load: Load,
    pub groups: ByGroup,
}
