//! How long a kind of client waits before a request, given how long it waited before the last.

use super::vocabulary::{GAPS, Step};

/// Requests' worth of belief that every wait is as likely as any other.
const PRIOR: f32 = 10.0;

#[derive(Clone, Copy)]
pub struct Rhythm([f32; Self::CLASSES]);

impl Rhythm {
    pub const CLASSES: usize = GAPS * GAPS;

    /// From the count of each [`Step::rhythm`]. That a visit begins says nothing either way.
    pub fn new(counts: [f32; Self::CLASSES]) -> Self {
        let mut chances = counts.map(|count| count + PRIOR);
        for row in chances.chunks_exact_mut(GAPS) {
            let total: f32 = row[..GAPS - 1].iter().sum();
            row.iter_mut().for_each(|count| *count /= total);
            row[GAPS - 1] = 1.0;
        }
        Self(chances)
    }

    pub fn chance(&self, step: &Step) -> f32 {
        self.0[usize::from(step.rhythm)]
    }
}
