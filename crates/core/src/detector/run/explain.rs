//! Why one client is or is not held.

use crate::Client;
use crate::detector::Detector;
use crate::detector::answer::clients::SUSPECT_LIKENESS;
use crate::detector::cohort::{self, contrast::Counted};
use crate::detector::evidence::Sight;
use crate::detector::told::{Involvement, Spared, Standing, Weighed};
use crate::detector::traffic::Event;

/// Requests that are shown on each side.
const SHOWN: usize = 5;

impl Detector {
    /// Judges `client` on the present window, which takes a fit of the models and changes nothing.
    /// `None` if it is banned, or has sent nothing for five minutes.
    pub fn standing(&self, client: &Client) -> Option<Standing> {
        let (index, record) = &self.traffic.roster.find(client)?;
        let index = *index;
        let events = Some(record.window()).filter(|events| record.botnet.is_none() && !events.is_empty())?;
        let now = self.clock.now()?;
        let review = self.review(now);
        let trail = review.trail(index, events);
        let (score, verdict) = review.judge(index, record, &trail.steps, review.fit.score(&trail));
        let is_proved = review.groups[score.dictionary].as_ref().is_some_and(|group| group.botnet.is_some());
        Some(Standing {
            at: now.into(),
            spared: verdict.err().or((!is_proved).then_some(Spared::CouldBeHonest)),
            evidence: score.evidence,
            threshold: review.threshold(score.dictionary),
            requests: events.len() as u32,
            weighed: self.weigh(review.weights(score.dictionary, index, events), events),
        })
    }

    /// Where `client` stands in the present incident. `None` if there is none, or if the client is
    /// banned or not remembered.
    pub fn involvement(&self, client: &Client) -> Option<Involvement> {
        let (account, roster) = (self.incident.as_ref()?, &self.traffic.roster);
        let record = &roster.get(client).filter(|record| record.botnet.is_none())?;
        let period = account.period();
        let sorter = cohort::sort(&self.traffic, &account.calm, &period, None).sorter;
        let events = record.events_since(period.calm_until);
        let likeness = sorter.contrast.likeness(events, Counted::InPresent);
        let kind = sorter.kind(record, events.len(), likeness);
        Some(Involvement {
            incident: account.id,
            cohort: (period.includes(record) && account.cohorts.contains_key(&kind)).then_some(kind),
            is_suspect: self.clock.now().is_some_and(|now| record.suspect_until > now),
            came_earlier: record.first_seen < period.calm_until,
            carries_visitors: account.sight == Sight::Proxies,
            likeness,
            threshold: SUSPECT_LIKENESS,
        })
    }

    pub(super) fn weigh(&self, weights: Vec<f32>, events: &[Event]) -> Vec<Weighed> {
        let mut all: Vec<(f32, &Event)> = weights.into_iter().zip(events).collect();
        all.sort_by(|a, b| b.0.total_cmp(&a.0));
        let shown = |&(place, &(weight, _)): &(usize, &(f32, &Event))| {
            if weight > 0.0 { place < SHOWN } else { place + SHOWN >= all.len() }
        };
        let names = &self.traffic.names;
        let describe = |(_, &(weight, event)): (usize, &(f32, &Event))| Weighed {
            time: event.time.into(),
            request: names.get(event.target).or_else(|| names.get(event.path)),
            weight,
        };
        all.iter().enumerate().filter(shown).map(describe).collect()
    }
}
