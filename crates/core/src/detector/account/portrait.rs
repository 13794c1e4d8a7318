//! The numbers behind the pictures of a botnet.

use ahash::AHashSet;

use crate::detector::scripts::{Group, MEMBER_EVIDENCE, Review, Step};
use crate::detector::told::{Innovation, Portrait};
use crate::detector::traffic::Past;
use crate::detector::traffic::Roster;
use crate::paper::botnet_mir;

impl Portrait {
    pub(super) fn new(review: &Review, (k, group): (usize, &Group), roster: &Roster, past: &Past, now: u32) -> Self {
        let present =
            |place: usize| review.sampled_evidence(k, place, roster.records[review.sample[place].index].window());
        let earlier = |(n, events): (usize, &Vec<_>)| match group.likeness {
            Some(_) => review.fit.score(&review.fit.earlier(n, events)).evidence,
            None => review.pattern_evidence(k, None, events),
        };
        let evidence: Vec<f32> = (0..review.sample.len()).map(present).collect();
        let visitors: Vec<usize> = (0..evidence.len()).filter(|&place| evidence[place] <= MEMBER_EVIDENCE).collect();
        Self {
            at: now.into(),
            bots: innovation(review, &group.members),
            visitors: innovation(review, &visitors),
            evidence: histogram(evidence.into_iter()),
            calm_evidence: histogram(past.trails.values().enumerate().map(earlier)),
        }
    }
}

fn histogram(evidence: impl Iterator<Item = f32>) -> Vec<(i32, u32)> {
    let mut counts = std::collections::BTreeMap::new();
    evidence.for_each(|evidence| *counts.entry(evidence.floor() as i32).or_default() += 1);
    counts.into_iter().collect()
}

fn innovation(review: &Review, places: &[usize]) -> Vec<Innovation> {
    let trails = || places.iter().map(|&place| review.fit.sampled(place).steps);
    let own = |steps: &[Step]| steps.iter().map(|step| 1.0 / f64::from(step.own_message)).sum::<f64>();
    // The EDR at which Theorem 1 gives each client as many distinct messages as it has.
    let (mut low, mut high, distinct) = (0.1_f64, 1e9_f64, trails().map(own).sum::<f64>());
    for _ in 0..24 {
        let edr = (low * high).sqrt();
        let predicted: f64 = trails().map(|steps| 1.0 + botnet_mir(edr, steps.len() as f64 - 1.0)).sum();
        *(if predicted < distinct { &mut low } else { &mut high }) = edr;
    }
    let (mut seen, mut requests, mut independent) = (AHashSet::new(), 0, 0.0);
    let mut points: Vec<Innovation> = Vec::new();
    for (steps, left) in trails().zip((0..places.len()).rev()) {
        seen.extend(steps.iter().map(|step| step.message));
        (requests, independent) = (requests + steps.len() as u32, independent + own(steps));
        if left == 0 || points.last().is_none_or(|last| requests > last.requests * 5 / 4) {
            let one_dictionary = (1.0 + botnet_mir(low, f64::from(requests - 1))).min(independent) as f32;
            points.push(Innovation {
                requests,
                distinct: seen.len() as u32,
                independent: independent.round() as u32,
                one_dictionary,
            });
        }
    }
    points
}
