//! The clients that one dictionary or pattern explains, and the bar that each of them must clear for a ban.

use super::fit::{KINDS, Step};
use super::habits::{Habits, Member, variation, waits_at_random};
use crate::detector::told::{Sign, Spared};
use crate::detector::traffic::SLOT_S;
use crate::detector::traffic::event::Event;

/// A client joins a group with this much evidence.
pub const MEMBER_EVIDENCE: f32 = 2.0;
/// The least evidence that bans: odds of 22,000 to 1.
pub const MIN_THRESHOLD: f32 = 10.0;
/// A botnet has at least this many members that clear the bar.
pub const MIN_BOTS: usize = 8;
/// A ban needs requests in this many slots, so that one page with its assets is never enough.
pub const MIN_SLOTS: usize = 3;

/// A crawler has over this share of its requests for one kind of file.
const ONE_KIND_SHARE: f32 = 0.85;
/// A member does so by chance about once in a hundred looks: this surprise, as a natural log.
const SURPRISE: f32 = 4.0;
/// Shares are kept between these, so that their logarithms are finite.
const LEAST_SHARE: f32 = 0.001;
const MOST_SHARE: f32 = 0.999;
/// As seldom do a member's waits vary by less than this share of their mean, over this many requests.
const STEADY: f32 = 0.25;
const STEADY_REQUESTS: f32 = 7.0;
/// A member gains this share of the typical evidence a request, less this many standard errors for bad luck.
const TYPICAL_SHARE: f32 = 0.6;
const LUCK_ERRORS: f32 = 2.0;
/// A group began when this percentage of it had arrived, and the later percentage shows how fast it came.
const ONSET_PERCENT: usize = 10;
const LATER_PERCENT: usize = 30;
/// Its first members may be earlier by this many times the seconds between the two, taken as at least this many.
const EARLY_TIMES: u32 = 3;
const MIN_SPREAD_S: u32 = 5;

pub struct Group {
    pub sign: Sign,
    /// For a dictionary's group.
    pub likeness: Option<Likeness>,
    pub dictionary_size: f64,
    /// Places in the sample.
    pub members: Vec<usize>,
    /// How many clients the members stand for.
    pub addresses: f32,
    /// Requests a second, of late.
    pub rate: f32,
    /// When a tenth of the members had arrived.
    pub onset: u32,
    /// A client first seen before this did not come with the group.
    pub earliest_arrival: u32,
    pub threshold: f32,
    /// What a ban needs beyond the threshold, while the botnet's unbanned members are few.
    pub surcharge: f32,
    /// The open botnet that it is part of.
    pub botnet: Option<u32>,
    pub verdict: Result<(), Spared>,
}

/// What is typical of the members of a dictionary's group.
pub struct Likeness {
    pub habits: Habits,
    pub gain: Gain,
    /// The share of their requests for each kind of file.
    kinds: [f32; KINDS],
    waits_at_random: bool,
}

/// The evidence that one request adds.
#[derive(Clone, Copy)]
pub struct Gain {
    /// For the typical member.
    pub median: f32,
    /// From request to request.
    pub deviation: f32,
}

impl Group {
    /// The evidence that a ban needs.
    pub fn bar(&self) -> f32 {
        self.threshold + self.surcharge
    }

    /// 1 if both groups use one dictionary, and 0 if they share no message or either has no dictionary.
    pub fn likeness_to(&self, other: &Self) -> f64 {
        self.likeness.as_ref().zip(other.likeness.as_ref()).map_or(0.0, |(a, b)| a.habits.likeness(&b.habits))
    }

    /// Whether a client with `evidence` for this group is banned, if the group is a botnet.
    pub fn judge(&self, events: &[Event], steps: &[Step], first_seen: u32, evidence: f32) -> Result<(), Spared> {
        if evidence <= self.bar() {
            Err(Spared::WeakEvidence)
        } else if !lasts(events) {
            Err(Spared::TooBrief)
        } else if first_seen < self.earliest_arrival {
            Err(Spared::AlreadyHere)
        } else if self.likeness.as_ref().is_some_and(|like| {
            !like.gains_enough(steps.len(), evidence) || !like.habits.fits(steps) || like.is_crawler(events)
        }) {
            Err(Spared::Atypical)
        } else {
            Ok(())
        }
    }
}

impl Likeness {
    pub fn new(habits: Habits, gain: Gain, members: &[Member<'_>]) -> Self {
        let (mut kinds, events) = ([0.0; KINDS], || members.iter().flat_map(|member| member.events));
        let each = (events().count() as f32).recip();
        events().for_each(|event| kinds[usize::from(event.kind)] += each);
        Self {
            habits,
            gain,
            kinds,
            waits_at_random: waits_at_random(members.iter().map(|member| member.events)) == Ok(true),
        }
    }

    /// A crawler can wander over a botnet's dictionary, but it keeps to pages, or to a timer.
    pub fn is_crawler(&self, events: &[Event]) -> bool {
        let Some(last) = events.last() else { return false };
        let (all, same) = (events.len() as f32, events.iter().filter(|event| event.kind == last.kind).count() as f32);
        let (own, usual) =
            ((same / all).min(MOST_SHARE), self.kinds[usize::from(last.kind)].clamp(LEAST_SHARE, MOST_SHARE));
        // Chernoff's bound on the chance that a member has so many of one kind.
        let surprise = all * (own * (own / usual).ln() + (1.0 - own) * ((1.0 - own) / (1.0 - usual)).ln());
        (own > usual.max(ONE_KIND_SHARE) && surprise > SURPRISE)
            || (self.waits_at_random
                && all >= STEADY_REQUESTS
                && variation(events).is_some_and(|spread| spread < STEADY))
    }

    /// A long stay must not add many faint resemblances up to a ban.
    pub fn gains_enough(&self, requests: usize, evidence: f32) -> bool {
        let Gain { median, deviation } = self.gain;
        evidence >= TYPICAL_SHARE * median * requests as f32 - LUCK_ERRORS * deviation * (requests as f32).sqrt()
    }
}

/// Whether `events` are spread over enough time for a ban.
pub fn lasts(events: &[Event]) -> bool {
    let (mut slots, mut count) = ([u32::MAX; MIN_SLOTS], 0);
    events.iter().any(|event| {
        if !slots.contains(&(event.time / SLOT_S)) {
            (slots[count], count) = (event.time / SLOT_S, count + 1);
        }
        count == MIN_SLOTS
    })
}

/// The onset of a group whose members were first seen at `arrivals`, and the earliest arrival
/// that belongs to it. Quantiles keep a few old visitors among the members from moving either.
pub fn arrival(mut arrivals: Vec<u32>) -> (u32, u32) {
    arrivals.sort_unstable();
    let [onset, later] = [ONSET_PERCENT, LATER_PERCENT].map(|percent| arrivals[arrivals.len() * percent / 100]);
    (onset, onset.saturating_sub((later - onset).max(MIN_SPREAD_S).saturating_mul(EARLY_TIMES)))
}
