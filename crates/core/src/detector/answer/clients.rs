//! Which members of a cohort are named.

use crate::Client;
use crate::detector::cohort::contrast::Counted;
use crate::detector::cohort::{Calm, Cohort, Period, Sorter};
use crate::detector::evidence::pace;
use crate::detector::told::{CohortKind, Collateral};
use crate::detector::traffic::record::BEAT_S;
use crate::detector::traffic::{Event, Record};

/// A suspect's requests are this much likelier now than in the calm, as a natural log: 20 to 1.
pub const SUSPECT_LIKENESS: f32 = 3.0;
/// They weigh at least this share of what the typical member's do, so a long stay does not add faint resemblances up.
const TYPICAL_SHARE: f32 = 0.5;
/// It has come back after this many seconds. To name an address that came once stops nothing.
const CAME_BACK_S: u32 = 2 * BEAT_S;
/// Where the requests themselves say nothing, a suspect has sent something in this many stretches of 10 s.
const PERSISTENT_STRETCHES: u8 = 8;
/// Those that were here before are named only if they send this share of their cohort's load.
const EARLIER_SHARE: f32 = 0.25;
/// A fast client is not banned if it sent this many requests in the calm: it may be an office or a proxy.
const CALM_REQUESTS: usize = 10;
/// Nor is it if its requests weigh less than this on average: it is not sending the flood.
const UNLIKE_WEIGHT: f32 = -1.5;

/// The test that a client of one cohort must pass to be a suspect.
pub struct SuspectTest<'a> {
    kind: CohortKind,
    sorter: &'a Sorter,
    period: &'a Period,
    typical_weight: f32,
    names_earlier_clients: bool,
}

impl<'a> SuspectTest<'a> {
    pub fn new(cohort: &Cohort<'_>, sorter: &'a Sorter, period: &'a Period) -> Self {
        let earlier = cohort.members.iter().filter(|member| member.record.first_seen < period.calm_until);
        let earlier: f32 = earlier.map(|member| member.rate).sum();
        Self {
            kind: cohort.kind,
            sorter,
            period,
            typical_weight: cohort.typical_weight(),
            names_earlier_clients: earlier >= EARLIER_SHARE * cohort.rate(),
        }
    }

    /// The client's likeness, if it is a suspect.
    pub fn likeness(&self, record: &Record) -> Option<f32> {
        let is_in_time = self.names_earlier_clients || record.first_seen >= self.period.calm_until;
        let came_back = record.last_seen - record.first_seen >= CAME_BACK_S || self.kind == CohortKind::Fast;
        if !(is_in_time && came_back && self.period.includes(record)) {
            return None;
        }
        let events = record.events_since(self.period.calm_until);
        let likeness = self.sorter.contrast.likeness(events, Counted::InPresent);
        let is_named = match self.kind {
            CohortKind::Unusual => self.is_alike(events, likeness),
            CohortKind::Ordinary => {
                record.pace.stretches >= PERSISTENT_STRETCHES && record.first_seen >= self.period.calm_until
            }
            _ => true,
        };
        (is_named && self.sorter.kind(record, events.len(), likeness) == self.kind).then_some(likeness)
    }

    fn is_alike(&self, events: &[Event], likeness: f32) -> bool {
        likeness > SUSPECT_LIKENESS.max(TYPICAL_SHARE * self.typical_weight * events.len() as f32)
    }

    /// How many calm clients it would have named, had they come during the incident.
    pub fn try_on(&self, calm: &Calm) -> Collateral {
        let is_named = |trail: &&[Event]| {
            let came_back =
                trail.first().zip(trail.last()).is_some_and(|(first, last)| last.time >= first.time + CAME_BACK_S);
            came_back && self.is_alike(trail, self.sorter.contrast.likeness(trail, Counted::InCalm))
        };
        Collateral { banned: calm.events().filter(is_named).count() as u32, clients: calm.trails.len() as u32 }
    }
}

/// Whether a client is banned with a cohort that keeps up a pace that nobody does.
pub fn is_too_fast(client: &Client, record: &Record, sorter: &Sorter, calm: &Calm, period: &Period) -> bool {
    pace::keeps_up(record) && period.includes(record) && calm.requests_of(client) < CALM_REQUESTS && {
        let events = record.events_since(period.calm_until);
        let earlier = (record.requests - record.echoes) as f32 - record.requests_since(period.calm_until);
        earlier < CALM_REQUESTS as f32
            && sorter.contrast.likeness(events, Counted::InPresent) > UNLIKE_WEIGHT * events.len() as f32
    }
}
