//! The numbers behind the pictures of a botnet.

use ahash::AHashSet;

use crate::detector::cohort::dictionary::{Group, Search, Step};
use crate::detector::report::{Innovation, Portrait};
use crate::detector::traffic::CalmHistory;
use crate::detector::traffic::Roster;

/// Each point of a curve has this many times the requests of the last, which is even on a logarithmic axis.
const POINT_SPACING: f64 = 1.25;
/// A sample shows what this many times its requests would hold (Good and Toulmin). Beyond that is noise.
const MAX_REACH: f64 = 1.5;

impl Portrait {
    pub(super) fn new(
        search: &Search,
        (k, group): (usize, &Group),
        roster: &Roster,
        past: &CalmHistory,
        now: u32,
    ) -> Self {
        let present =
            |place: usize| search.sampled_evidence(k, place, roster.records[search.sample[place].index].window());
        let earlier = |(n, events): (usize, &Vec<_>)| match group.profile {
            Some(_) => search.fit.score(&search.fit.earlier(n, events)).evidence,
            None => search.pattern_evidence(k, None, events),
        };
        let evidence: Vec<f32> = (0..search.sample.len()).map(present).collect();
        let visitors: Vec<usize> =
            (0..evidence.len()).filter(|&place| evidence[place] <= search.tuning.script.member_evidence).collect();
        Self {
            at: now.into(),
            bots: innovation(search, &group.members),
            visitors: innovation(search, &visitors),
            evidence: histogram(evidence.into_iter()),
            calm_evidence: histogram(past.trails.values().enumerate().map(earlier)),
        }
    }

    /// Draws the bots' curve again if they have sent twice as much. A ban needs only about 20 repeats,
    /// which leaves the size of their list uncertain by a quarter.
    pub(super) fn refine(&mut self, search: &Search, group: &Group) {
        let requests: usize = group.members.iter().map(|&place| search.fit.sampled(place).steps.len()).sum();
        if self.bots.last().is_some_and(|end| requests >= 2 * end.requests as usize) {
            self.bots = innovation(search, &group.members);
        }
    }
}

fn histogram(evidence: impl Iterator<Item = f32>) -> Vec<(i32, u32)> {
    let mut counts = std::collections::BTreeMap::new();
    evidence.for_each(|evidence| *counts.entry(evidence.floor() as i32).or_default() += 1);
    counts.into_iter().collect()
}

/// The curve of the sampled clients at `places`, as they are added one by one.
fn innovation(search: &Search, places: &[usize]) -> Vec<Innovation> {
    let trails = || places.iter().map(|&place| search.fit.sampled(place).steps);
    let list = SharedList::new(trails(), search.fit.messages());
    let (mut seen, mut requests, mut independent) = (AHashSet::new(), 0, 0.0);
    let mut points: Vec<Innovation> = Vec::new();
    for (steps, left) in trails().zip((0..places.len()).rev()) {
        seen.extend(steps.iter().map(|step| step.message));
        requests += steps.len() as u32;
        independent += steps.iter().map(|step| 1.0 / f64::from(step.own_message)).sum::<f64>();
        if left == 0 || points.last().is_none_or(|last| f64::from(requests) > POINT_SPACING * f64::from(last.requests))
        {
            points.push(Innovation {
                requests,
                distinct: seen.len() as u32,
                independent: independent.round() as u32,
                one_dictionary: list.distinct(requests).min(independent) as f32,
            });
        }
    }
    points
}

/// The one list that some clients would be picking from at random, if they were a botnet.
///
/// It is as uneven as their requests are, and as large as their own repeats show. So it predicts
/// what they sent together only if they repeat one another as often as they repeat themselves.
struct SharedList {
    /// How often the clients asked for each message, and for any.
    counts: Vec<u32>,
    requests: f64,
    /// How many times as large it is as the list that they do share. `None` if nobody repeats itself.
    stretch: Option<f64>,
}

impl SharedList {
    fn new<'a>(trails: impl Iterator<Item = &'a [Step]>, messages: usize) -> Self {
        let pairs = |count: usize| (count * count.saturating_sub(1)) as f64 / 2.0;
        let (mut counts, mut requests, mut own_pairs, mut own_matches) = (vec![0_u32; messages], 0, 0.0, 0.0);
        for steps in trails {
            steps.iter().for_each(|step| counts[step.message as usize] += 1);
            requests += steps.len();
            own_pairs += pairs(steps.len());
            own_matches += steps.iter().map(|step| f64::from(step.own_message - 1)).sum::<f64>() / 2.0;
        }
        counts.retain(|&count| count > 0);
        let mutual_matches = counts.iter().map(|&count| pairs(count as usize)).sum::<f64>() - own_matches;
        let mutual_chance = mutual_matches.max(1.0) / (pairs(requests) - own_pairs).max(1.0);
        let stretch = (own_matches > 0.0).then(|| mutual_chance / (own_matches / own_pairs));
        Self { counts, requests: requests as f64, stretch }
    }

    /// How many different messages to expect in `picks` from it.
    fn distinct(&self, picks: u32) -> f64 {
        let Some(stretch) = self.stretch else { return picks.into() };
        // It is `stretch` copies of the list that they share, and each copy gets its part of the picks.
        let part = (f64::from(picks) / stretch / self.requests).min(MAX_REACH);
        let in_one_copy: f64 = self.counts.iter().map(|&count| 1.0 - (1.0 - part).powi(count as i32)).sum();
        (stretch * in_one_copy).max(1.0)
    }
}
