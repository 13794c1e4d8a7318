//! Stage 2. Who sends the excess?
//!
//! It sorts a sample of the clients into cohorts: the fast, those who ask for other things than the
//! calm traffic does, and the rest. Those who follow a script are found by [`super::scripts`].
//! A cohort is only a description: it may well be people.

mod calm;
pub mod contrast;
pub mod mix;

use std::ops::Range;

use rayon::prelude::*;

use super::told::CohortKind;
use super::traffic::roster::Sampled;
use super::traffic::{Event, Record, Roster, Sample, Scope, Traffic};
use crate::Client;
pub use calm::Calm;
use contrast::{Contrast, Counted};

/// Fast clients are a cohort if they send this share of the excess. Any crowd has a few.
const FAST_SHARE: f32 = 0.5;
/// Any other cohort must send this share of the excess to be worth judging.
const MIN_SHARE: f32 = 0.15;
/// A client is unusual if its requests weigh this much on average, as a natural log.
const UNUSUAL_WEIGHT: f32 = 0.25;
/// Fewer clients than this are not worth handing to another thread.
const WEIGHED_PER_THREAD: usize = 512;

/// A client's calm pace is known from this many seconds and requests. It has sped up at this many times that pace.
const SETTLED_S: u32 = 120;
const SETTLED_REQUESTS: f32 = 5.0;
const SPED_UP: f32 = 2.0;
/// A cohort has begun to arrive when the members that send this share of its load have. A few may have come by chance.
pub const FIRST_SHARE: f32 = 0.1;

/// The stretch of an incident that is being looked at.
#[derive(Clone, Debug)]
pub struct Period {
    pub scope: Scope,
    pub onset: u32,
    /// A client that was seen before this was here already.
    pub calm_until: u32,
    /// The latest seconds of high load.
    pub seconds: Range<u32>,
    /// Requests a second in calm times, or 0 if that is not known.
    pub usual: f32,
    /// Requests a second in `seconds`, from banned clients too.
    pub rate: f32,
}

impl Period {
    pub fn excess(&self) -> f32 {
        (self.rate - self.usual).max(self.rate / 2.0)
    }

    pub fn includes(&self, record: &Record) -> bool {
        record.last_seen >= self.calm_until && record.events.last().is_some_and(|last| self.scope.contains(last.host))
    }
}

/// A sampled client.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub client: &'a Client,
    pub record: &'a Record,
    /// Its requests since the calm.
    pub events: &'a [Event],
    /// How many clients it stands for.
    pub stands_for: f32,
    /// Their requests a second in the period.
    pub rate: f32,
    /// The natural log of how much likelier its requests are now than in the calm.
    pub likeness: f32,
}

impl<'a> Member<'a> {
    pub fn new(sampled: Sampled, roster: &'a Roster, period: &Period) -> Option<Self> {
        let (client, record) = roster.records.get_index(sampled.index)?;
        let Range { start, end } = period.seconds;
        let requests = (record.requests_since(start) - record.requests_since(end)).max(0.0);
        Some(Self {
            client,
            record,
            events: record.events_since(period.calm_until),
            stands_for: sampled.weight,
            rate: sampled.weight * requests / end.saturating_sub(start).max(1) as f32,
            likeness: 0.0,
        })
    }
}

pub struct Cohort<'a> {
    pub kind: CohortKind,
    pub members: Vec<Member<'a>>,
}

impl Cohort<'_> {
    /// Requests a second.
    pub fn rate(&self) -> f32 {
        rate(&self.members)
    }

    /// What one of its requests weighs on average, as a natural log.
    pub fn typical_weight(&self) -> f32 {
        let weigh = |member: &Member<'_>| member.rate * member.likeness / member.events.len().max(1) as f32;
        self.members.iter().map(weigh).sum::<f32>() / self.rate().max(f32::EPSILON)
    }

    /// When the members that send `share` of its load had arrived.
    pub fn arrival(&self, share: f32) -> u32 {
        let mut members: Vec<&Member<'_>> = self.members.iter().collect();
        members.sort_by_key(|member| member.record.first_seen);
        let (mut arrived, wanted) = (0.0, share * self.rate());
        let is_reached = |member: &&&Member<'_>| {
            arrived += member.rate;
            arrived >= wanted
        };
        members.iter().find(is_reached).map_or(0, |member| member.record.first_seen)
    }
}

pub fn rate(members: &[Member<'_>]) -> f32 {
    members.iter().map(|member| member.rate).sum()
}

/// Says which cohort any client belongs to, sampled or not.
pub struct Sorter {
    pub contrast: Contrast,
    /// Whether the fast clients are a cohort.
    has_fast: bool,
    calm_until: u32,
}

impl Sorter {
    pub fn kind(&self, record: &Record, requests: usize, likeness: f32) -> CohortKind {
        if self.has_fast && record.is_fast() {
            CohortKind::Fast
        } else if self.carries_on_as_before(record) {
            CohortKind::Ordinary
        } else {
            self.by_requests(requests, likeness)
        }
    }

    /// A monitor or a crawler that was here before, and has not sped up, is no part of the excess.
    fn carries_on_as_before(&self, record: &Record) -> bool {
        record.first_seen + SETTLED_S <= self.calm_until && {
            let since = record.requests_since(self.calm_until);
            let before = record.requests.saturating_sub(record.echoes) as f32 - since;
            let seconds_since = record.last_seen.saturating_sub(self.calm_until).max(SETTLED_S) as f32;
            before >= SETTLED_REQUESTS
                && since / seconds_since < SPED_UP * before / (self.calm_until - record.first_seen) as f32
        }
    }

    /// The cohort of a client that is not fast.
    pub fn by_requests(&self, requests: usize, likeness: f32) -> CohortKind {
        if likeness > UNUSUAL_WEIGHT * requests as f32 { CohortKind::Unusual } else { CohortKind::Ordinary }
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
pub fn sort<'a>(traffic: &'a Traffic, calm: &Calm, period: &Period, suspected: Option<u32>) -> Population<'a> {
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
        .for_each(|member| member.likeness = contrast.likeness(member.events, Counted::InPresent));

    let fast: Vec<Member<'a>> = everyone.iter().copied().filter(|member| member.record.is_fast()).collect();
    let sampled_excess = (rate(&everyone) - period.usual).max(rate(&everyone) / 2.0);
    let has_fast = !fast.is_empty()
        && rate(&fast) >= FAST_SHARE * sampled_excess
        && !asks_as_visitors_do(&fast, traffic, calm, period);
    let sorter = Sorter { contrast, has_fast, calm_until: period.calm_until };

    let cohort = |kind| {
        let belongs = |member: &Member<'_>| {
            sorter.kind(member.record, member.events.len(), member.likeness) == kind
                && (member.record.botnet.is_none() || member.record.botnet == suspected || kind == CohortKind::Fast)
        };
        Cohort { kind, members: everyone.iter().copied().filter(belongs).collect() }
    };
    let matters = |cohort: &Cohort<'_>| match cohort.kind {
        CohortKind::Fast => has_fast,
        // With no calm past, nothing says how much of it is excess.
        CohortKind::Ordinary => !calm.is_empty() && cohort.rate() - 1.5 * period.usual >= MIN_SHARE * period.excess(),
        _ => cohort.rate() >= MIN_SHARE * period.excess(),
    };
    let kinds = [CohortKind::Fast, CohortKind::Unusual, CohortKind::Ordinary];
    let cohorts = kinds.into_iter().map(cohort).filter(matters).collect();
    Population { sorter, everyone, cohorts }
}

/// An address with a whole network's visitors behind it is fast too, but it asks for what they do.
fn asks_as_visitors_do(fast: &[Member<'_>], traffic: &Traffic, calm: &Calm, period: &Period) -> bool {
    // A few short trails show no shape, so the sampled requests from before them are added.
    let is_earlier = |sample: &&Sample| {
        let record = traffic.roster.records.get(&sample.client).filter(|record| record.is_fast());
        let oldest = record.and_then(|record| record.events.first());
        oldest.is_some_and(|oldest| (period.onset..oldest.time).contains(&sample.event.time))
    };
    let earlier = traffic.samples.recent.iter().filter(is_earlier).map(|sample| std::slice::from_ref(&sample.event));
    mix::keeps_staples(fast, calm) == Some(true)
        || mix::has_favourites(fast.iter().map(|member| member.events).chain(earlier))
}
