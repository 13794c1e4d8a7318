//! Sorts clients by their pace and by what they ask for: the fast, the unusual, and the ordinary.

use rayon::prelude::*;

use super::contrast::{Contrast, Counted};
use super::pace::is_fast;
use super::{Calm, Cohort, Member, Period, rate, shape};
use crate::detector::terms::CohortKind;
use crate::detector::traffic::{ClientRecord, SLOT_S, Sample, Traffic};
use crate::detector::tuning::Tuning;

/// Fewer clients than this are not worth handing to another thread.
const WEIGHED_PER_THREAD: usize = 512;

/// A client's calm pace is known from this many seconds and requests.
const SETTLED_S: u32 = 120;
const SETTLED_REQUESTS: f32 = 5.0;

/// Says which cohort any client belongs to, sampled or not.
pub struct Sorter {
    pub contrast: Contrast,
    /// Whether the fast clients are a cohort.
    has_fast: bool,
    calm_until: u32,
    pub tuning: &'static Tuning,
}

impl Sorter {
    pub fn kind(&self, record: &ClientRecord, requests: usize, log_odds: f32) -> CohortKind {
        if self.has_fast && is_fast(record, &self.tuning.pace) {
            CohortKind::Fast
        } else if self.carries_on_as_before(record) {
            CohortKind::Ordinary
        } else {
            self.by_requests(requests, log_odds)
        }
    }

    /// A monitor or a crawler that was here before, and has not sped up, is no part of the excess.
    fn carries_on_as_before(&self, record: &ClientRecord) -> bool {
        record.first_seen + SETTLED_S <= self.calm_until && {
            let since = record.requests_since(self.calm_until);
            let before = record.requests.saturating_sub(record.echoes) as f32 - since;
            let seconds_since = record.last_seen.saturating_sub(self.calm_until).max(SETTLED_S) as f32;
            before >= SETTLED_REQUESTS
                && since / seconds_since
                    < self.tuning.cohort.sped_up_times * before / (self.calm_until - record.first_seen) as f32
        }
    }

    /// The cohort of a client that is not fast.
    pub fn by_requests(&self, requests: usize, log_odds: f32) -> CohortKind {
        if log_odds > self.tuning.cohort.unusual_weight * requests as f32 {
            CohortKind::Unusual
        } else {
            CohortKind::Ordinary
        }
    }
}

/// A sample of an incident's clients, sorted.
pub struct Population<'a> {
    pub sorter: Sorter,
    pub everyone: Vec<Member<'a>>,
    /// Those that matter to the load.
    pub cohorts: Vec<Cohort<'a>>,
}

/// Those that were banned as mere suspects, in the botnet `suspected`, stay in their cohort. Without
/// them, the rest of it would soon be too light to matter.
pub fn sort<'a>(
    traffic: &'a Traffic,
    calm: &Calm,
    period: &Period,
    suspected: Option<u32>,
    tuning: &'static Tuning,
) -> Population<'a> {
    let roster = &traffic.roster;
    let sample = roster.sample(1, 0, |record| period.includes(record));
    let members = sample.into_iter().filter_map(|sampled| Member::new(sampled, roster, period));
    let mut everyone: Vec<Member<'a>> = members.filter(|member| period.includes(member.record)).collect();

    let weighted = |member: &Member<'a>| {
        let events = member.record.events_since(period.seconds.start);
        (member.rate > 0.0 && !events.is_empty()).then(|| (events, member.rate / events.len() as f32))
    };
    let contrast = Contrast::new(&everyone.iter().filter_map(weighted).collect::<Vec<_>>(), calm.events());
    everyone
        .par_iter_mut()
        .with_min_len(WEIGHED_PER_THREAD)
        .for_each(|member| member.log_odds = contrast.log_odds(member.events, Counted::InPresent));

    let fast: Vec<Member<'a>> =
        everyone.iter().copied().filter(|member| is_fast(member.record, &tuning.pace)).collect();
    let sampled_excess = (rate(&everyone) - period.usual).max(rate(&everyone) / 2.0);
    // A flood that has just begun is a small part of the period, and a large one of the present.
    let sending = fast.iter().filter(|member| member.record.last_seen + SLOT_S >= period.seconds.end);
    let present: f32 = sending.map(|member| member.stands_for * member.record.per_minute() / 60.0).sum();
    let has_fast = !fast.is_empty()
        && (rate(&fast) / sampled_excess).max(present / period.excess()) >= tuning.cohort.fast_share
        && !asks_as_visitors_do(&fast, &everyone, traffic, calm, period, tuning);
    let sorter = Sorter { contrast, has_fast, calm_until: period.calm_until, tuning };

    let cohort = |kind| {
        let belongs = |member: &Member<'_>| {
            sorter.kind(member.record, member.events.len(), member.log_odds) == kind
                && (member.record.group.is_none() || member.record.group == suspected || kind == CohortKind::Fast)
        };
        Cohort { kind, members: everyone.iter().copied().filter(belongs).collect(), script: None }
    };
    let matters = |cohort: &Cohort<'_>| match cohort.kind {
        CohortKind::Fast => has_fast,
        // With no calm past, nothing says how much of it is excess.
        CohortKind::Ordinary => {
            !calm.is_empty() && cohort.rate() - 1.5 * period.usual >= tuning.cohort.min_share * period.excess()
        }
        _ if cohort.rate() < tuning.presence.light_rate => cohort.rate() >= tuning.cohort.light_share * period.excess(),
        _ => cohort.rate() >= tuning.cohort.min_share * period.excess(),
    };
    let kinds = [CohortKind::Fast, CohortKind::Unusual, CohortKind::Ordinary];
    let cohorts = kinds.into_iter().map(cohort).filter(matters).collect();
    Population { sorter, everyone, cohorts }
}

/// An address with a whole network's visitors behind it is fast too, but it asks for what they do.
fn asks_as_visitors_do(
    fast: &[Member<'_>],
    everyone: &[Member<'_>],
    traffic: &Traffic,
    calm: &Calm,
    period: &Period,
    tuning: &Tuning,
) -> bool {
    // A few short trails show no shape, so the sampled requests from before them are added.
    let is_earlier = |sample: &&Sample| {
        let record = traffic.roster.records.get(&sample.client).filter(|record| is_fast(record, &tuning.pace));
        let oldest = record.and_then(|record| record.events.first());
        oldest.is_some_and(|oldest| (period.onset..oldest.time).contains(&sample.event.time))
    };
    let earlier = traffic.samples.recent.iter().filter(is_earlier).map(|sample| std::slice::from_ref(&sample.event));
    let trails = fast.iter().map(|member| member.events).chain(earlier.clone());
    let others = everyone.iter().filter(|member| !is_fast(member.record, &tuning.pace)).map(|member| member.events);
    let is_like_visitors = shape::keeps_popular_paths(fast, calm, &tuning.shape) == Some(true)
        || shape::has_favourites(trails.clone(), &tuning.shape);
    is_like_visitors
        && !shape::go_in_loops(fast.iter().map(|member| member.events), &tuning.shape)
        && !shape::have_even_steps(earlier, &tuning.shape)
        && !shape::lack_rare_targets(trails, calm.events().chain(others.filter(|_| calm.is_empty())), &tuning.shape)
}
