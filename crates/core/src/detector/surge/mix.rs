//! What a load asks for, in a few classes. It tells a flood that goes on, or comes back, from another that follows it.

use ahash::AHashMap;
use serde::{Deserialize, Serialize};

use crate::detector::traffic::{Event, Sample};

/// A class has at least this share of the requests, so that there are at most twenty.
const CLASS_SHARE: f32 = 0.05;
/// What requests can have in common, the most telling first.
const KEYS: [fn(Event) -> u32; 3] = [|event| event.path, Event::neighbourhood, Event::shape];

#[derive(Default, Serialize, Deserialize)]
pub struct Mix {
    /// For each class, its place in [`KEYS`], its value there, and its requests.
    classes: Vec<(usize, u32, f32)>,
    requests: f32,
}

fn weight(sample: &&Sample) -> f32 {
    sample.text.weight as f32
}

impl Mix {
    pub fn of(samples: &[&Sample]) -> Self {
        let (mut left, mut classes, requests) = (samples.to_vec(), Vec::new(), samples.iter().map(weight).sum());
        for (place, key) in KEYS.iter().enumerate() {
            let mut counts = AHashMap::<u32, f32>::new();
            left.iter().for_each(|sample| *counts.entry(key(sample.event)).or_default() += weight(sample));
            counts.retain(|_, count| *count >= CLASS_SHARE * requests);
            left.retain(|sample| !counts.contains_key(&key(sample.event)));
            classes.extend(counts.into_iter().map(|(value, count)| (place, value, count)));
        }
        classes.sort_by_key(|&(place, value, _)| (place, value));
        Self { classes, requests }
    }

    /// How much of this mix is in `samples`, which are of as long a time, from 0 to 1. It is there whole if another load
    /// has come on top of it, or if all of it has only grown weaker.
    pub fn share_in(&self, samples: &[&Sample]) -> f32 {
        let mut counts = vec![0.0; self.classes.len()];
        for sample in samples {
            let is_its = |&(place, value, _): &(usize, u32, f32)| KEYS[place % KEYS.len()](sample.event) == value;
            self.classes.iter().position(is_its).into_iter().for_each(|class| counts[class] += weight(sample));
        }
        let weakening = (self.requests / samples.iter().map(weight).sum::<f32>().max(1.0)).max(1.0);
        let missing = self.classes.iter().zip(counts).map(|(&(.., own), theirs)| (own - weakening * theirs).max(0.0));
        1.0 - missing.sum::<f32>() / self.requests.max(1.0)
    }
}
