//! A sample of the whole log, in which a request is as likely to be kept as it was costly (priority sampling).

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::detector::traffic::Sample;

/// It holds from this many requests to twice as many, which gives a share to within about 2 points.
const KEPT: usize = 1500;

#[derive(Default, Serialize, Deserialize)]
pub struct History {
    /// Each with its priority.
    samples: Vec<(f64, Sample)>,
    /// The highest priority that has been dropped.
    bar: f64,
    offered: u64,
}

impl History {
    pub fn offer(&mut self, sample: &Sample) {
        self.offered += 1;
        let chance = (xxh3_64(&self.offered.to_le_bytes()) as f64 + 1.0) / u64::MAX as f64;
        let priority = sample.cost() / chance;
        if priority > self.bar {
            self.samples.push((priority, sample.clone()));
        }
        if self.samples.len() >= 2 * KEPT {
            let mut priorities: Vec<f64> = self.samples.iter().map(|&(priority, _)| priority).collect();
            self.bar = *priorities.select_nth_unstable_by(KEPT, f64::total_cmp).1;
            self.samples.retain(|&(priority, _)| priority > self.bar);
        }
    }

    pub fn samples_mut(&mut self) -> impl Iterator<Item = &mut Sample> {
        self.samples.iter_mut().map(|(_, sample)| sample)
    }

    /// Each weighs as much as all the requests that it stands for.
    pub fn samples(&self) -> Vec<Sample> {
        let reweighted = |(_, sample): &(f64, Sample)| {
            let mut sample = sample.clone();
            sample.text.weight = (f64::from(sample.text.weight) * (self.bar / sample.cost()).max(1.0)).round() as u32;
            sample
        };
        self.samples.iter().map(reweighted).collect()
    }
}
