//! How long a kind of client waits before a request, given how long it waited before the last.

use super::vocabulary::{GAPS, Step};

/// Requests' worth of belief that every wait is as likely as any other.
const PRIOR: f32 = 10.0;

#[derive(Clone, Copy)]
pub struct Rhythm([f32; GAPS * GAPS]);

impl Rhythm {
    pub const NEW: Self = Self([PRIOR; GAPS * GAPS]);

    pub fn count(&mut self, step: &Step, weight: f32) {
        self.0[usize::from(step.rhythm)] += weight;
    }

    /// Turns the counts into chances. That a visit begins says nothing either way.
    pub fn finish(&mut self) {
        for row in self.0.chunks_exact_mut(GAPS) {
            let total: f32 = row[..GAPS - 1].iter().sum();
            row.iter_mut().for_each(|count| *count /= total);
            row[GAPS - 1] = 1.0;
        }
    }

    pub fn chance(&self, step: &Step) -> f32 {
        self.0[usize::from(step.rhythm)]
    }
}
