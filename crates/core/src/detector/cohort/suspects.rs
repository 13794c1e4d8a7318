//! Which members of a cohort can be named as suspects.

use ahash::AHashSet;

use super::contrast::Counted;
use super::{Calm, Cohort, Period, Sorter, shape};
use crate::detector::terms::{CohortKind, Collateral};
use crate::detector::traffic::record::BEAT_S;
use crate::detector::traffic::{ClientRecord, Event};
use crate::detector::tuning;

/// A suspect has come back after this many seconds. To name an address that came once stops nothing.
const CAME_BACK_S: u32 = 2 * BEAT_S;

/// The test that a client of one cohort must pass to be a suspect.
pub struct SuspectTest<'a> {
    kind: CohortKind,
    sorter: &'a Sorter,
    period: &'a Period,
    tuning: &'a tuning::Suspects,
    typical_weight: f32,
    names_earlier_clients: bool,
    /// The cohort fetches the same assets again and again, so one that fetches each once is a visitor.
    refetches_assets: bool,
    /// Most of the cohort's load is from clients that ignore challenges, so one that does not is no part of that.
    ignores_challenges: bool,
}

impl<'a> SuspectTest<'a> {
    pub fn new(cohort: &Cohort<'_>, sorter: &'a Sorter, period: &'a Period) -> Self {
        let earlier = cohort.members.iter().filter(|member| member.record.first_seen < period.calm_until);
        let earlier: f32 = earlier.map(|member| member.rate).sum();
        let ignorers = cohort.members.iter().filter(|member| member.record.ignores_challenges());
        Self {
            ignores_challenges: ignorers.map(|member| member.rate).sum::<f32>() > cohort.rate() / 2.0,
            kind: cohort.kind,
            sorter,
            period,
            tuning: &sorter.tuning.suspects,
            refetches_assets: cohort.kind != CohortKind::Fast
                && shape::refetch_assets(cohort.trails(), &sorter.tuning.shape),
            typical_weight: cohort.typical_weight(),
            names_earlier_clients: earlier >= sorter.tuning.suspects.earlier_share * cohort.rate(),
        }
    }

    /// The client's log odds, if it is a suspect.
    pub fn log_odds(&self, record: &ClientRecord) -> Option<f32> {
        let is_in_time = self.names_earlier_clients || record.first_seen >= self.period.calm_until;
        let came_back = record.last_seen - record.first_seen >= CAME_BACK_S || self.kind == CohortKind::Fast;
        if !(is_in_time && came_back && self.period.includes(record)) {
            return None;
        }
        let events = record.events_since(self.period.calm_until);
        if (self.refetches_assets && has_a_cache(events)) || (self.ignores_challenges && !record.ignores_challenges()) {
            return None;
        }
        let log_odds = self.sorter.contrast.log_odds(events, Counted::InPresent);
        let is_named = match self.kind {
            CohortKind::Unusual => self.is_alike(events, log_odds),
            CohortKind::Ordinary => {
                record.pace.stretches >= self.tuning.persistent_stretches && record.first_seen >= self.period.calm_until
            }
            _ => true,
        };
        (is_named && self.sorter.kind(record, events.len(), log_odds) == self.kind).then_some(log_odds)
    }

    fn is_alike(&self, events: &[Event], log_odds: f32) -> bool {
        log_odds > self.tuning.log_odds.max(self.tuning.typical_share * self.typical_weight * events.len() as f32)
    }

    /// How many calm clients it would have named, had they come during the incident.
    pub fn try_on(&self, calm: &Calm) -> Collateral {
        let is_named = |trail: &&[Event]| {
            let came_back =
                trail.first().zip(trail.last()).is_some_and(|(first, last)| last.time >= first.time + CAME_BACK_S);
            came_back && self.is_alike(trail, self.sorter.contrast.log_odds(trail, Counted::InCalm))
        };
        Collateral { banned: calm.events().filter(is_named).count() as u32, clients: calm.trails.len() as u32 }
    }
}

/// Whether it has fetched several assets, and none twice.
fn has_a_cache(events: &[Event]) -> bool {
    let parts = || events.iter().filter(|event| event.is_asset()).map(|event| event.target);
    parts().count() > 1 && parts().collect::<AHashSet<_>>().len() == parts().count()
}
