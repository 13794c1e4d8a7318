//! Why one client is or is not banned.

use super::Detector;
use super::event::Event;
use super::verdict::Spared;
use crate::Client;

/// Requests that are shown on each side.
const SHOWN: usize = 5;

/// One request, and how much it counted.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Weighed {
    /// Seconds since 1970.
    pub time: i64,
    /// Its method and target, if they are still known. This is the client's text.
    pub request: Option<String>,
    /// Its part in the evidence: positive if it is likelier from a bot.
    pub weight: f32,
}

/// How a client that is not banned stands.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Standing {
    /// The log's time of this judgement, in seconds since 1970.
    pub at: i64,
    /// The first condition that spares it. `None` if the next decision would ban it.
    pub spared: Option<Spared>,
    /// The natural log of how much likelier its requests are from a bot than from a visitor.
    pub evidence: f32,
    /// The evidence that a ban would need.
    pub threshold: f32,
    /// How many of its requests were weighed.
    pub requests: u32,
    /// Those that weighed most either way, heaviest first.
    pub weighed: Vec<Weighed>,
}

impl Detector {
    /// Judges `client` on the present window, which takes a fit of the models and changes nothing.
    /// `None` if it is banned, or has sent nothing for five minutes.
    pub fn standing(&self, client: &Client) -> Option<Standing> {
        let (index, _, record) = self.roster.records.get_full(client).filter(|entry| entry.2.botnet.is_none())?;
        let now = self.clock.now()?;
        let review = self.review(now);
        let trail = review.trail(index, &record.events);
        let (score, verdict) = review.judge(index, record, &trail.steps, review.fit.score(&trail));
        Some(Standing {
            at: now.into(),
            spared: verdict.err(),
            evidence: score.evidence,
            threshold: review.threshold(score.dictionary),
            requests: record.events.len() as u32,
            weighed: self.weigh(review.weights(score.dictionary, index, &record.events), &record.events),
        })
    }

    pub(super) fn weigh(&self, weights: Vec<f32>, events: &[Event]) -> Vec<Weighed> {
        let mut all: Vec<(f32, &Event)> = weights.into_iter().zip(events).collect();
        all.sort_by(|a, b| b.0.total_cmp(&a.0));
        let shown = |&(place, &(weight, _)): &(usize, &(f32, &Event))| {
            if weight > 0.0 { place < SHOWN } else { place + SHOWN >= all.len() }
        };
        let describe = |(_, &(weight, event)): (usize, &(f32, &Event))| Weighed {
            time: event.time.into(),
            request: self.names.get(event.target).or_else(|| self.names.get(event.path)),
            weight,
        };
        all.iter().enumerate().filter(shown).map(describe).collect()
    }
}
