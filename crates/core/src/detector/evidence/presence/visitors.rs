//! The members of a cohort that would be there without the incident. That they leave says nothing of the rest.

use super::leaving::{self, Beats, Leaving, Surplus};
use crate::detector::cohort::contrast::Counted;
use crate::detector::cohort::{Cohort, Member};
use crate::detector::evidence::Background;
use crate::detector::terms::CohortKind;
use crate::detector::traffic::Event;
use crate::detector::tuning;

#[derive(Default)]
pub struct Visitors {
    /// Clients like them, as they were seen up to the time `until`.
    like: Vec<Beats>,
    until: u32,
    /// How many members each of those stands for.
    times: f32,
}

impl Visitors {
    pub fn among(cohort: &Cohort<'_>, background: Background<'_>) -> Self {
        let Background { calm, sorter, period, .. } = background;
        let others = || {
            background
                .everyone
                .iter()
                .filter(|one| sorter.kind(one.record, one.events.len(), one.log_odds) == CohortKind::Ordinary)
        };
        match cohort.kind {
            CohortKind::Fast | CohortKind::Scripted => Self::default(),
            _ if calm.is_empty() => Self {
                like: others().map(|one| one.record.into()).collect(),
                until: background.now,
                times: background.tuning.presence.cold_visitors,
            },
            kind => {
                let is_alike = |trail: &&[Event]| {
                    kind == sorter.by_requests(trail.len(), sorter.contrast.log_odds(trail, Counted::InCalm))
                };
                // A flood may come under cover of a rush of ordinary visitors.
                let rush = others().map(|one| one.rate).sum::<f32>() / period.usual.max(f32::EPSILON);
                let times = background.arrivals_per_calm_client()
                    * if kind == CohortKind::Unusual { rush.max(1.0) } else { 1.0 };
                Self {
                    like: calm.events().filter(is_alike).map(Beats::from).collect(),
                    until: period.calm_until,
                    times,
                }
            }
        }
    }

    /// What is left of the `leaving` of the sampled `members`, in their first `seconds`, without these visitors.
    pub fn take_out_of(
        &self,
        leaving: Leaving,
        members: &[&Member<'_>],
        seconds: u32,
        tuning: &tuning::Presence,
    ) -> Leaving {
        // Those that count are the ones that sent several requests, and the sample favours them.
        let tested = || members.iter().filter(|member| member.events.len() > 2);
        let sampled = (tested().count() as f32 + 1.0) / (tested().map(|member| member.stands_for).sum::<f32>() + 1.0);
        let theirs = leaving::measure(self.like.iter().copied(), seconds, self.until);
        let less = |all: Surplus, theirs: Surplus| Surplus {
            count: all.count - tuning.visitors_margin * self.times * sampled * theirs.count.max(0.0),
            ..all
        };
        Leaving { silent: less(leaving.silent, theirs.silent), fading: less(leaving.fading, theirs.fading), ..leaving }
    }
}
