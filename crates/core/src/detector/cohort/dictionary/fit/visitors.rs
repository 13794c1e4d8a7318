//! The first explanation of a client: a visitor, whose next request follows from its earlier ones.
//!
//! Bigram counts with Witten-Bell back-off to a blend of what is popular, what lies near the
//! client's earlier requests, and those requests again.

use super::rhythm::Rhythm;
use super::vocabulary::{START, Step, Vocabulary};

/// How often a visitor is taken to ignore the usual order: logs shuffle, and people use tabs.
const OUT_OF_ORDER: f32 = 0.3;
/// The shares of its unordered requests that stay near its earlier ones, and that repeat one. A cache makes that rare.
const NEARBY: f32 = 0.3;
const AGAIN: f32 = 0.05;
/// Different messages that visitors are taken to have before any is seen, so that a short past rules nothing out.
const PRIOR_VARIETY: f32 = 10.0;

/// The requests that followed one message, and how many different ones.
#[derive(Clone, Copy, Default)]
struct Followers {
    requests: f32,
    variety: f32,
}

#[derive(Clone)]
pub struct Visitors {
    messages: Vec<f32>,
    pairs: Vec<f32>,
    followers: Vec<Followers>,
    total: f32,
    variety: f32,
    ignorance: f32,
    waits: [f32; Rhythm::CLASSES],
    pub rhythm: Rhythm,
}

impl Visitors {
    pub fn new(vocabulary: &Vocabulary) -> Self {
        Self {
            messages: vec![0.0; vocabulary.len()],
            pairs: vec![0.0; vocabulary.pair_previous.len()],
            followers: vec![Followers::default(); vocabulary.len()],
            total: 0.0,
            variety: 0.0,
            ignorance: vocabulary.unseen_chance(),
            waits: [0.0; Rhythm::CLASSES],
            rhythm: Rhythm::new([0.0; Rhythm::CLASSES]),
        }
    }

    pub fn count(&mut self, steps: &[Step], weight: f32) {
        for step in steps {
            self.messages[step.message as usize] += weight;
            self.pairs[step.pair as usize] += weight;
            self.waits[usize::from(step.rhythm)] += weight;
        }
        self.total += weight * steps.len() as f32;
    }

    /// Call once, after the last [`Self::count`].
    pub fn finish(&mut self, vocabulary: &Vocabulary) {
        for (&count, &previous) in self.pairs.iter().zip(&vocabulary.pair_previous) {
            let Followers { requests, variety } = &mut self.followers[previous as usize];
            *requests += count;
            *variety += count.min(1.0);
        }
        self.variety = PRIOR_VARIETY + self.messages.iter().map(|count| count.min(1.0)).sum::<f32>();
        self.rhythm = Rhythm::new(self.waits);
    }

    /// The chance of `step` in a trail of `length`, leaving out that trail, counted at weight `own`.
    pub fn chance(&self, step: &Step, length: usize, own: f32) -> f32 {
        let without = |count: f32, times: u8| (count - own * f32::from(times)).max(0.0);
        let asked = without(self.messages[step.message as usize], step.own_message);
        let popular = (asked + self.variety * self.ignorance) / (without(self.total, length as u8) + self.variety);
        let unordered = match step.previous {
            START => popular,
            _ => (1.0 - NEARBY - AGAIN) * popular + NEARBY * step.nearby + AGAIN * step.again,
        };
        let Followers { requests, variety } = self.followers[step.previous as usize];
        let followed = without(self.pairs[step.pair as usize], step.own_pair);
        let variety = variety.max(1.0);
        let ordered = (followed + variety * unordered) / (without(requests, step.own_previous) + variety);
        (1.0 - OUT_OF_ORDER) * ordered + OUT_OF_ORDER * unordered
    }
}
