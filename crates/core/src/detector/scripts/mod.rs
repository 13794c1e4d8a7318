//! Finds the clients that follow a script: the paper's shared dictionary, private ones, a walk or a replay.
//!
//! A review fits the models to the last five minutes, forms a group for each script, and tests it.
//! A group that passes is a cohort for stage 3, and [`Review::convict`] says which clients are surely in it.

mod alarm;
mod calibration;
mod candidates;
mod fit;
mod group;
mod habits;
mod patterns;

use rayon::prelude::*;

use super::told::{Collateral, Sign, Spared};
use super::traffic::roster::Sampled;
use super::traffic::{Event, Past, Record, Roster, WINDOW_S};
pub use alarm::{Alarm, Gauge, Urge};
use fit::{DICTIONARIES, Fit, Trail};
pub use fit::{Score, Step};
pub use group::{Group, MEMBER_EVIDENCE, MIN_THRESHOLD};
use group::{MIN_BOTS, MIN_SLOTS};
use habits::POLLED_MESSAGES;
pub use habits::waits_at_random;
use patterns::Pattern;

/// What a review can find.
pub const SIGNS: [Sign; 4] = [Sign::Dictionary, Sign::PrivateDictionaries, Sign::Walk, Sign::Replay];
/// Together, new botnets send at least this share of the load, and this many requests a second.
const MIN_SHARE: f32 = 0.2;
const MIN_RATE: f32 = 2.0;
/// Requests a second below which a group is idle: the few visitors among its members send that much.
const ACTIVE_RATE: f32 = 1.0;
/// The load is that of the hosts which this share of a group's members ask for.
const HOST_SHARE: f32 = 0.05;
const HOSTS: usize = 1 << u8::BITS;
/// Each new botnet sends at least this share of what they all do.
const PART_SHARE: f32 = 0.04;
/// The load is measured over this long.
pub const LOAD_S: u32 = 30;
/// With more clients than this in an attack, the sample is this many times smaller, but for a thorough look this often.
pub const ROUTINE_CLIENTS: usize = 20_000;
const ROUTINE_DIVISOR: usize = 2;
const THOROUGH_S: u32 = 60;
/// So many bots leave next to no visitor in a sample. If the calm past has fewer clients than this, the log's first
/// ones are added, or nothing would show what a visit is like.
const ELDERS: usize = 300;
/// A glance takes a sample that is this many times smaller, and about this many requests of the past.
const GLANCE_DIVISOR: usize = 4;
const GLANCE_PAST: usize = 12_000;
/// A group is spared if its test would ban more than this share of the calm period's clients.
const MAX_COLLATERAL: f32 = 0.01;
/// And this many clients more: any site has a few odd ones, and the attacker's scouts.
const ODD_CLIENTS: f32 = 3.0;
/// A botnet's first members have been banned after this many seconds.
pub const SETTLED_S: u32 = 600;
/// If its members then send under this share of the unbanned load, a ban needs this much more evidence.
const WAVE_SHARE: f32 = 0.1;
const LATECOMER_EVIDENCE: f32 = 10.0;
/// Scoring is the main cost of a large attack. A client outside the sample is scored once it would
/// clear the bar if each request gained this many deviations more than usual, or has this many requests.
const LUCKY_DEVIATIONS: f32 = 0.5;
const ALWAYS_SCORED: usize = 12;
/// A thread is given at least this many clients to score, or to look through. Fewer are not worth handing over.
const SCORED_PER_THREAD: usize = 256;
const SCANNED_PER_THREAD: usize = 4096;

/// What the detector knows when it decides.
#[derive(Clone, Copy)]
pub struct Window<'a> {
    pub now: u32,
    /// The time of the log's first line.
    pub began: u32,
    pub roster: &'a Roster,
    pub past: &'a Past,
    pub botnets: &'a [KnownBotnet],
}

/// A botnet that has been proved, and has not ended.
#[derive(Clone, Copy)]
pub struct KnownBotnet {
    pub id: u32,
    pub sign: Sign,
    pub onset: u32,
    pub earliest_arrival: u32,
}

/// A fit is costly, so it waits until enough clients have stayed to make a botnet.
pub fn are_possible(roster: &Roster, now: u32) -> bool {
    let is_staying =
        |record: &&Record| record.botnet.is_none() && record.last_seen + LOAD_S >= now && group::lasts(record.window());
    roster.records.values().filter(is_staying).nth(MIN_BOTS - 1).is_some()
}

impl Window<'_> {
    /// What the botnet of a banned client is known by.
    pub fn sign_of(&self, record: &Record) -> Option<Sign> {
        self.botnets.iter().find(|case| Some(case.id) == record.botnet).map(|case| case.sign)
    }
}

pub struct Review {
    pub fit: Fit,
    pub sample: Vec<Sampled>,
    pub scores: Vec<Score>,
    pub(super) patterns: Vec<Box<dyn Pattern>>,
    /// The places in the sample that the patterns were learned from.
    pub(super) suspects: Vec<usize>,
    /// By dictionary, and then by pattern.
    pub groups: Vec<Option<Group>>,
    pub collateral: Collateral,
}

impl Review {
    pub fn new(window: Window<'_>) -> Self {
        // A large botnet that is already known needs only to be followed.
        let is_routine = window.roster.records.len() > ROUTINE_CLIENTS
            && !window.botnets.is_empty()
            && !window.now.is_multiple_of(THOROUGH_S);
        Self::of_sample(window, if is_routine { ROUTINE_DIVISOR } else { 1 }, 1)
    }

    /// Whether a small sample shows a group that is promising. One that sends enough of the `load` to matter is in it.
    pub fn is_worthwhile(window: Window<'_>, load: f32) -> bool {
        Self::of_sample(window, GLANCE_DIVISOR, window.past.events().div_ceil(GLANCE_PAST).max(1)).is_promising(load)
    }

    fn of_sample(window: Window<'_>, divisor: usize, past_divisor: usize) -> Self {
        let lacks_visitors = window.roster.len() > ROUTINE_CLIENTS && window.past.trails.len() < ELDERS;
        let elders = if lacks_visitors { ELDERS } else { 0 };
        let sample = window.roster.sample(divisor, elders, |record| !record.window().is_empty());
        let records: Vec<&Record> = sample.iter().map(|sampled| &window.roster.records[sampled.index]).collect();
        let trails: Vec<&[Event]> = records.iter().map(|record| record.window()).collect();
        let banned: Vec<bool> = records.iter().map(|record| window.sign_of(record) == Some(Sign::Dictionary)).collect();
        let past: Vec<&[Event]> = window.past.trails.values().step_by(past_divisor).map(Vec::as_slice).collect();
        let fit = Fit::new(&trails, &banned, &past, window.now.into());
        let scores = (0..sample.len())
            .into_par_iter()
            .with_min_len(SCORED_PER_THREAD)
            .map(|place| fit.score(&fit.sampled(place)))
            .collect();

        let (patterns, suspects, groups, collateral) = Default::default();
        let mut review = Self { fit, sample, scores, patterns, suspects, groups, collateral };
        review.groups =
            (0..DICTIONARIES).map(|dictionary| review.dictionary_group(window, &records, dictionary)).collect();
        review.add_pattern_groups(window, &records, &past);
        review.calibrate(window, &records, &past);
        review.doubt_latecomers(window, &records);
        review.require_numbers(&records);
        review.require_load(window, &records);
        review
    }

    /// The groups that are botnets, with their dictionaries.
    pub fn botnets(&self) -> impl Iterator<Item = (usize, &Group)> {
        let groups = self.groups.iter().enumerate();
        groups.filter_map(|(k, group)| Some((k, group.as_ref().filter(|group| group.verdict.is_ok())?)))
    }

    /// Whether the botnets still send. Their witnesses keep the groups known for minutes after they stop.
    pub fn is_sending(&self) -> bool {
        self.botnets().map(|(_, group)| group.rate).sum::<f32>() >= ACTIVE_RATE
    }

    /// Whether some group may yet become a botnet, on a site that takes `load` requests a second.
    pub fn is_promising(&self, load: f32) -> bool {
        self.groups.iter().flatten().filter(|group| group.rate >= ACTIVE_RATE).any(|group| match group.verdict {
            Ok(()) | Err(Spared::LightLoad) => true,
            Err(Spared::TooEarly) => group.rate >= MIN_SHARE * load,
            Err(_) => false,
        })
    }

    /// The clients that are surely in one of the groups `wanted`, by their place in the roster. Outside
    /// the sample, a known botnet looks only at those that have sent something since they were last judged.
    pub fn convict(&self, roster: &Roster, wanted: &[usize]) -> Vec<(usize, Score)> {
        let groups = || self.botnets().filter(|(place, _)| wanted.contains(place)).map(|(_, group)| group);
        let everyone = groups().any(|group| group.botnet.is_none());
        let needed = |group: &Group| {
            group
                .likeness
                .as_ref()
                .map_or(0.0, |like| group.bar() / (like.gain.median + LUCKY_DEVIATIONS * like.gain.deviation))
        };
        let fewest = groups().map(|group| (needed(group).ceil() as usize).min(ALWAYS_SCORED)).min().unwrap_or(0);
        let convict = |index: usize| {
            let (_, record) = roster.at(index)?;
            let record = &*record;
            let events = Some(record.window()).filter(|events| record.botnet.is_none() && events.len() >= MIN_SLOTS)?;
            let (score, verdict) = if let Some(place) = self.place(index) {
                self.judge(index, record, self.fit.sampled(place).steps, self.scores[place])
            } else if (everyone || record.fresh) && events.len() >= fewest && group::lasts(events) {
                let trail = self.fit.outside(events);
                self.judge(index, record, &trail.steps, self.fit.score(&trail))
            } else {
                return None;
            };
            (verdict.is_ok() && wanted.contains(&score.dictionary)).then_some((index, score))
        };
        (0..roster.places()).into_par_iter().with_min_len(SCANNED_PER_THREAD).filter_map(convict).collect()
    }

    /// Whether the roster's client number `index` is banned, and its score with the group that decides that.
    /// `score` is its score among the dictionaries.
    pub fn judge(&self, index: usize, record: &Record, steps: &[Step], score: Score) -> (Score, Result<(), Spared>) {
        let verdict = self.judge_in_group(record, steps, score);
        let patterns = self.botnets().filter(|&(k, _)| k >= DICTIONARIES && verdict.is_err());
        let mut scores = patterns.map(|(k, _)| Score {
            dictionary: k,
            evidence: self.pattern_evidence(k, self.place(index), record.window()),
        });
        scores
            .find(|&score| self.judge_in_group(record, steps, score).is_ok())
            .map_or((score, verdict), |score| (score, Ok(())))
    }

    /// The evidence of the client at `place` in the sample: for the pattern `k`, or else among the dictionaries.
    pub fn sampled_evidence(&self, k: usize, place: usize, events: &[Event]) -> f32 {
        if k < DICTIONARIES { self.scores[place].evidence } else { self.pattern_evidence(k, Some(place), events) }
    }

    /// The evidence for group `k`, a pattern's, of the client at `place` in the sample or outside it.
    pub fn pattern_evidence(&self, k: usize, place: Option<usize>, events: &[Event]) -> f32 {
        self.patterns[k - DICTIONARIES].evidence(events, self.is_suspect(place))
    }

    /// Each request's part in the evidence for group `k`, of the roster's client number `index`.
    pub fn weights(&self, k: usize, index: usize, events: &[Event]) -> Vec<f32> {
        match k.checked_sub(DICTIONARIES) {
            Some(pattern) => self.patterns[pattern].weights(events, self.is_suspect(self.place(index))),
            None => self.fit.odds(&self.trail(index, events), k).map(f32::ln).collect(),
        }
    }

    fn is_suspect(&self, place: Option<usize>) -> bool {
        place.is_some_and(|place| self.suspects.binary_search(&place).is_ok())
    }

    fn judge_in_group(&self, record: &Record, steps: &[Step], score: Score) -> Result<(), Spared> {
        match &self.groups[score.dictionary] {
            _ if score.evidence <= MEMBER_EVIDENCE => Err(Spared::WeakEvidence),
            None => Err(Spared::SmallGroup),
            Some(group) => group.verdict.and(group.judge(record.window(), steps, record.arrived, score.evidence)),
        }
    }

    /// The evidence that a ban needs with `dictionary`.
    pub fn threshold(&self, dictionary: usize) -> f32 {
        self.groups[dictionary].as_ref().map_or(MIN_THRESHOLD, Group::bar)
    }

    /// The trail of the roster's client number `index`, in the sample or not.
    pub fn trail(&self, index: usize, events: &[Event]) -> Trail<Vec<Step>> {
        self.place(index).map_or_else(|| self.fit.outside(events), |place| self.fit.sampled(place).owned())
    }

    /// The place in the sample of the roster's client number `index`.
    pub fn place(&self, index: usize) -> Option<usize> {
        self.sample.binary_search_by_key(&index, |sampled| sampled.index).ok()
    }

    /// Sets each botnet's threshold from the calm clients, and counts those that are still above one.
    fn calibrate(&mut self, window: Window<'_>, records: &[&Record], past: &[&[Event]]) {
        let Some(before) = self.botnets().map(|(_, group)| group.earliest_arrival).min() else { return };
        // A client that has both a past and a present counts once.
        let in_past = |place: usize| {
            let entry = window.roster.records.get_index(self.sample[place].index);
            entry.is_some_and(|(client, _)| window.past.trails.contains_key(client))
        };
        let old_hands = (0..records.len())
            .filter(|&place| records[place].arrived < before && !records[place].witness && !in_past(place))
            .map(|place| self.peak(&self.fit.sampled(place), records[place].window(), Some(place)));
        let earlier = past.par_iter().enumerate().map(|(index, events)| {
            group::lasts(events).then(|| self.peak(&self.fit.earlier(index, events), events, None)).flatten()
        });
        let mut calm: Vec<Option<Score>> = earlier.collect();
        calm.extend(old_hands);

        let mut banned = 0;
        for (dictionary, group) in self.groups.iter_mut().enumerate() {
            let Some(group) = group.as_mut().filter(|group| group.verdict.is_ok()) else { continue };
            let own_peak = |peak: &Option<Score>| {
                peak.filter(|peak| peak.dictionary == dictionary).map_or(f32::MIN, |peak| peak.evidence)
            };
            let peaks: Vec<f32> = calm.iter().map(own_peak).collect();
            group.threshold = calibration::threshold(&peaks);
            match peaks.iter().filter(|&&peak| peak > group.threshold).count() {
                above if above as f32 > ODD_CLIENTS + MAX_COLLATERAL * calm.len() as f32 => {
                    group.verdict = Err(Spared::LikeVisitors)
                }
                above => banned += above as u32,
            }
        }
        self.collateral = Collateral { banned, clients: calm.len() as u32 };
    }

    /// The botnet that a calm client is most like, and the most evidence that it reached.
    fn peak(&self, trail: &Trail<impl AsRef<[Step]>>, events: &[Event], place: Option<usize>) -> Option<Score> {
        let peak = |(k, group): (usize, &Group)| match &group.likeness {
            Some(likeness) => likeness
                .habits
                .fits(trail.steps.as_ref())
                .then(|| Score { dictionary: k, evidence: calibration::peak(&self.fit, trail, events, k, likeness) }),
            None => Some(Score { dictionary: k, evidence: self.pattern_evidence(k, place, events) }),
        };
        self.botnets().filter_map(peak).max_by(|a, b| a.evidence.total_cmp(&b.evidence))
    }

    /// Once a botnet is banned, nearly everyone left is a visitor, and in hours some resemble it by chance. A real
    /// latecomer keeps on and clears a higher bar, and a new wave shows in the load.
    fn doubt_latecomers(&mut self, window: Window<'_>, records: &[&Record]) {
        let unbanned_load = |place: usize| match records[place].botnet {
            None => self.sample[place].weight * records[place].requests_since(window.now.saturating_sub(WINDOW_S)),
            Some(_) => 0.0,
        };
        let all: f32 = (0..records.len()).map(unbanned_load).sum();
        for group in self.groups.iter_mut().flatten() {
            let is_settled = group.botnet.is_some() && window.now >= group.onset + SETTLED_S;
            let load: f32 = group.members.iter().copied().map(unbanned_load).sum();
            if is_settled && load < WAVE_SHARE * all {
                group.surcharge = LATECOMER_EVIDENCE;
            }
        }
    }

    fn require_numbers(&mut self, records: &[&Record]) {
        let is_too_few = |&(k, group): &(usize, &Group)| {
            let qualifies = |&&place: &&usize| {
                let (record, steps) = (records[place], self.fit.sampled(place).steps);
                let evidence = self.sampled_evidence(k, place, record.window());
                group.judge(record.window(), steps, record.arrived, evidence).is_ok()
            };
            group.botnet.is_none() && group.members.iter().filter(qualifies).take(MIN_BOTS).count() < MIN_BOTS
        };
        for k in self.botnets().filter(is_too_few).map(|(k, _)| k).collect::<Vec<_>>() {
            self.groups[k].iter_mut().for_each(|group| group.verdict = Err(Spared::TooEarly));
        }
    }

    /// A known botnet needs no load: that its banned members fell silent does not clear the rest.
    fn require_load(&mut self, window: Window<'_>, records: &[&Record]) {
        let rate: f32 = self.botnets().map(|(_, group)| group.rate).sum();
        // Noise from throwaway addresses, or for throwaway paths, must not hide a botnet.
        let load_of = |(place, record): (usize, &&Record)| {
            let steps = self.fit.sampled(place).steps;
            let common = steps.iter().filter(|step| self.fit.is_common(step)).count() as f32 / steps.len() as f32;
            self.sample[place].weight * common * record.requests_since(window.now.saturating_sub(LOAD_S))
        };
        let host_of = |record: &Record| usize::from(record.events.last().map_or(0, |event| event.host));
        let mut loads = [0.0; HOSTS];
        for (place, record) in records.iter().enumerate().filter(|(_, record)| record.requests > 1) {
            loads[host_of(record)] += load_of((place, record)) / LOAD_S as f32;
        }
        // A flood on a small host is not made light by a busy one in the same log.
        let bar = |group: &Group| {
            let mut members = [0; HOSTS];
            group.members.iter().for_each(|&place| members[host_of(records[place])] += 1);
            let is_hit = |&(_, count): &(&f32, usize)| count as f32 >= HOST_SHARE * group.members.len() as f32;
            MIN_RATE.max(MIN_SHARE * loads.iter().zip(members).filter(is_hit).map(|(load, _)| load).sum::<f32>())
        };
        let is_poll = |group: &Group| group.dictionary_size < POLLED_MESSAGES;
        let polls: f32 = self.botnets().filter(|(_, group)| is_poll(group)).map(|(_, group)| group.rate).sum();
        for group in self.groups.iter_mut().flatten().filter(|group| group.verdict.is_ok() && group.botnet.is_none()) {
            // Nor may a real attack drag a small honest fleet along, least of all one that polls.
            if (if is_poll(group) { polls } else { rate }) < bar(group) || group.rate < PART_SHARE * rate {
                group.verdict = Err(Spared::LightLoad);
            }
        }
    }
}
