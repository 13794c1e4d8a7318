//! The clients that one dictionary or pattern explains, and the test of a sure member.

use super::fit::{KINDS, Step};
use super::repeats::{Member, RepeatCounts};
use crate::detector::cohort::Script;
use crate::detector::cohort::timing::{variation, waits_at_random};
use crate::detector::terms::{Sign, Spared};
use crate::detector::traffic::SLOT_S;
use crate::detector::traffic::event::Event;
use crate::detector::tuning::{self, Tuning};

/// A sure member has requests in this many slots, so that one page with its assets is never enough.
pub const MIN_SLOTS: usize = 3;

/// A member keeps to one kind of file by chance about once in a hundred looks: this surprise, as a natural log.
const SURPRISE: f32 = 4.0;
/// Shares are kept between these, so that their logarithms are finite.
const LEAST_SHARE: f32 = 0.001;
const MOST_SHARE: f32 = 0.999;
/// Its waits are as seldom steady over this many requests.
const STEADY_REQUESTS: f32 = 7.0;
/// A group began when this percentage of it had arrived, and the later percentage shows how fast it came.
const ONSET_PERCENT: usize = 10;
const LATER_PERCENT: usize = 30;
/// Its first members may be earlier by this many times the seconds between the two, taken as at least this many.
const EARLY_TIMES: u32 = 3;
const MIN_SPREAD_S: u32 = 5;

pub struct Group {
    pub sign: Sign,
    /// For a dictionary's group.
    pub profile: Option<Profile>,
    pub dictionary_size: f64,
    /// Places in the sample.
    pub members: Vec<usize>,
    /// The host that most of them ask for.
    pub host: u8,
    /// How many clients the members stand for.
    pub addresses: f32,
    /// Requests a second, of late.
    pub rate: f32,
    /// When a tenth of the members had arrived.
    pub onset: u32,
    /// A client first seen before this did not come with the group.
    pub earliest_arrival: u32,
    pub threshold: f32,
    /// What a sure member needs beyond the threshold, while the botnet's unbanned members are few.
    pub surcharge: f32,
    /// The open botnet that it is part of.
    pub botnet: Option<u32>,
    pub verdict: Result<(), Spared>,
}

/// What is typical of the members of a dictionary's group.
pub struct Profile {
    pub repeats: RepeatCounts,
    pub gain: Gain,
    /// The share of their requests for each kind of file.
    kinds: [f32; KINDS],
    waits_at_random: bool,
    tuning: &'static tuning::Script,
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
    /// What is known of it before its members' requests are looked at. It is at `place` among the groups.
    pub fn script(&self, place: usize) -> Script {
        let (sign, size, is_known) = (self.sign, self.dictionary_size, self.botnet.is_some());
        Script { group: place, sign, size, is_known, is_even: false, is_mixed: false }
    }

    /// The evidence that a sure member needs.
    pub fn bar(&self) -> f32 {
        self.threshold + self.surcharge
    }

    /// 1 if both groups use one dictionary, and 0 if they share no message or either has no dictionary.
    pub fn similarity_to(&self, other: &Self) -> f64 {
        self.profile.as_ref().zip(other.profile.as_ref()).map_or(0.0, |(a, b)| a.repeats.similarity(&b.repeats))
    }

    /// Whether a client with `evidence` for this group is surely in it.
    pub fn judge(&self, events: &[Event], steps: &[Step], first_seen: u32, evidence: f32) -> Result<(), Spared> {
        if evidence <= self.bar() {
            Err(Spared::WeakEvidence)
        } else if !lasts(events) {
            Err(Spared::TooBrief)
        } else if first_seen < self.earliest_arrival {
            Err(Spared::AlreadyHere)
        } else if self.profile.as_ref().is_some_and(|profile| {
            !profile.gains_enough(steps.len(), evidence) || !profile.repeats.fits(steps) || profile.is_crawler(events)
        }) {
            Err(Spared::Atypical)
        } else {
            Ok(())
        }
    }
}

impl Profile {
    pub fn new(repeats: RepeatCounts, gain: Gain, members: &[Member<'_>], tuning: &'static Tuning) -> Self {
        let (mut kinds, events) = ([0.0; KINDS], || members.iter().flat_map(|member| member.events));
        let each = (events().count() as f32).recip();
        events().for_each(|event| kinds[usize::from(event.kind)] += each);
        Self {
            repeats,
            gain,
            kinds,
            waits_at_random: waits_at_random(members.iter().map(|member| member.events), &tuning.shape) == Ok(true),
            tuning: &tuning.script,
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
        (own > usual.max(self.tuning.one_kind_share) && surprise > SURPRISE)
            || (self.waits_at_random
                && all >= STEADY_REQUESTS
                && variation(events).is_some_and(|spread| spread < self.tuning.steady_share))
    }

    /// A long stay must not add many weak signs up to a strong one.
    pub fn gains_enough(&self, requests: usize, evidence: f32) -> bool {
        let Gain { median, deviation } = self.gain;
        evidence
            >= self.tuning.typical_share * median * requests as f32
                - self.tuning.luck_errors * deviation * (requests as f32).sqrt()
    }
}

/// Whether `events` are spread over enough time to judge.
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
