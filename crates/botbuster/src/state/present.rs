//! The last moments, as the history has seen them go by.

use crate::incident::{Fates, Load};

#[derive(Clone, Copy, Debug, Default)]
pub struct Present {
    /// Requests a second. `None` until it has been watching for long enough.
    pub rate: Option<f64>,
    /// The requests of the last minute.
    pub minute: Load,
    /// What became of those of the earlier visitors, if a gate saw them.
    pub visitors: Fates,
}
