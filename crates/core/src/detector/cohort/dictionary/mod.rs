//! Finds the clients that follow a script: the paper's shared dictionary, private ones, a walk or a replay.
//!
//! A [`Search`] fits the models to the last five minutes, forms a group for each script, and tests it. A group that
//! passes is a cohort like any other, and [`Search::sure_members`] says which clients are surely in it.

mod calibration;
mod candidates;
mod fit;
mod group;
mod patterns;
mod repeats;
mod safeguards;
mod trigger;

use rayon::prelude::*;

use super::{Calm, Cohort, Member, Period, Script, shape};
use crate::detector::terms::{CohortKind, Collateral, Sign, Spared};
use crate::detector::traffic::roster::Sampled;
use crate::detector::traffic::{CalmHistory, ClientRecord, Event, Roster};
use crate::detector::tuning::Tuning;
use fit::{DICTIONARIES, Fit, Trail};
pub use fit::{Score, Step};
pub use group::Group;
use group::MIN_SLOTS;
use patterns::Pattern;
pub use trigger::{SearchEffort, Trigger};

/// What a search can find.
pub const SIGNS: [Sign; 4] = [Sign::Dictionary, Sign::PrivateDictionaries, Sign::Walk, Sign::Replay];
/// Requests a second below which a group is idle: the few visitors among its members send that much.
const ACTIVE_RATE: f32 = 1.0;
/// The load is measured over this long.
pub const LOAD_S: u32 = 30;
/// With more clients than this in an attack, the sample is this many times smaller, but for a thorough look this often.
pub const ROUTINE_CLIENTS: usize = 20_000;
const ROUTINE_DIVISOR: usize = 2;
const THOROUGH_S: u32 = 60;
/// So many bots leave next to no visitor in a sample. If the calm past has fewer clients than this, the log's first
/// ones are added, or nothing would show what a visit is like.
const FIRST_CLIENTS: usize = 300;
/// A quick fit takes a sample that is this many times smaller, and about this many requests of the past.
const QUICK_DIVISOR: usize = 4;
const QUICK_PAST: usize = 12_000;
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
    pub past: &'a CalmHistory,
    pub botnets: &'a [KnownBotnet],
    pub tuning: &'static Tuning,
}

/// A botnet that has been proved, and has not ended.
#[derive(Clone, Copy)]
pub struct KnownBotnet {
    pub id: u32,
    pub sign: Sign,
    pub onset: u32,
    pub earliest_arrival: u32,
}

impl Window<'_> {
    /// A fit is costly, so it waits until enough clients have stayed to make a botnet.
    pub fn may_hold_a_botnet(&self) -> bool {
        let is_staying = |record: &&ClientRecord| {
            record.group.is_none() && record.last_seen + LOAD_S >= self.now && group::lasts(record.window())
        };
        self.roster.records.values().filter(is_staying).nth(self.tuning.script.min_bots - 1).is_some()
    }

    /// What the botnet of a banned client is known by.
    pub fn sign_of(&self, record: &ClientRecord) -> Option<Sign> {
        self.botnets.iter().find(|botnet| Some(botnet.id) == record.group).map(|botnet| botnet.sign)
    }
}

pub struct Search {
    pub fit: Fit,
    pub sample: Vec<Sampled>,
    pub scores: Vec<Score>,
    pub(super) patterns: Vec<Box<dyn Pattern>>,
    /// The places in the sample that the patterns were learned from.
    pub(super) unclaimed: Vec<usize>,
    /// By dictionary, and then by pattern.
    pub groups: Vec<Option<Group>>,
    pub collateral: Collateral,
    pub tuning: &'static Tuning,
}

impl Search {
    pub fn new(window: Window<'_>) -> Self {
        // A large botnet that is already known needs only to be followed.
        let is_routine = window.roster.records.len() > ROUTINE_CLIENTS
            && !window.botnets.is_empty()
            && !window.now.is_multiple_of(THOROUGH_S);
        Self::of_sample(window, if is_routine { ROUTINE_DIVISOR } else { 1 }, 1)
    }

    /// Whether a small sample shows a group that is promising. One that sends enough of the `load` to matter is in it.
    pub fn is_worthwhile(window: Window<'_>, load: f32) -> bool {
        Self::of_sample(window, QUICK_DIVISOR, window.past.events().div_ceil(QUICK_PAST).max(1)).is_promising(load)
    }

    fn of_sample(window: Window<'_>, divisor: usize, past_divisor: usize) -> Self {
        let lacks_visitors = window.roster.len() > ROUTINE_CLIENTS && window.past.trails.len() < FIRST_CLIENTS;
        let first_clients = if lacks_visitors { FIRST_CLIENTS } else { 0 };
        let sample = window.roster.sample(divisor, first_clients, |record| !record.window().is_empty());
        let records: Vec<&ClientRecord> = sample.iter().map(|sampled| &window.roster.records[sampled.index]).collect();
        let trails: Vec<&[Event]> = records.iter().map(|record| record.window()).collect();
        let banned: Vec<bool> = records.iter().map(|record| window.sign_of(record) == Some(Sign::Dictionary)).collect();
        let past: Vec<&[Event]> = window.past.trails.values().step_by(past_divisor).map(Vec::as_slice).collect();
        let fit = Fit::new(&trails, &banned, &past, window.now.into());
        let scores = (0..sample.len())
            .into_par_iter()
            .with_min_len(SCORED_PER_THREAD)
            .map(|place| fit.score(&fit.sampled(place)))
            .collect();

        let (patterns, unclaimed, groups, collateral) = Default::default();
        let mut search = Self { fit, sample, scores, patterns, unclaimed, groups, collateral, tuning: window.tuning };
        search.groups =
            (0..DICTIONARIES).map(|dictionary| search.dictionary_group(window, &records, dictionary)).collect();
        search.add_pattern_groups(window, &records, &past);
        search.calibrate(window, &records, &past);
        search.doubt_latecomers(window, &records);
        search.require_numbers(&records);
        search.require_load(window, &records);
        search
    }

    /// The groups that are botnets, with their dictionaries.
    pub fn botnets(&self) -> impl Iterator<Item = (usize, &Group)> {
        let groups = self.groups.iter().enumerate();
        groups.filter_map(|(k, group)| Some((k, group.as_ref().filter(|group| group.verdict.is_ok())?)))
    }

    pub fn among(&self, groups: &[usize]) -> impl Iterator<Item = (usize, &Group)> {
        self.botnets().filter(|(place, _)| groups.contains(place))
    }

    /// A cohort for each of `groups`.
    pub fn cohorts<'a>(&self, groups: &[usize], roster: &'a Roster, calm: &Calm, period: &Period) -> Vec<Cohort<'a>> {
        let tuning = &self.tuning.shape;
        let cohort = |(place, group): (usize, &Group)| {
            let members = group.members.iter().filter_map(|&member| Member::new(self.sample[member], roster, period));
            let cohort = Cohort { kind: CohortKind::Scripted, members: members.collect(), script: None };
            let is_even = match calm.is_empty() {
                true => shape::is_flat(cohort.trails(), tuning),
                false => !shape::is_uneven(cohort.trails(), tuning),
            };
            let script = Script { is_even, is_mixed: shape::is_mixed(cohort.trails(), tuning), ..group.script(place) };
            Cohort { script: Some(script), ..cohort }
        };
        self.among(groups).map(cohort).collect()
    }

    /// Whether the botnets still send. Their pinned members keep the groups known for minutes after they stop.
    pub fn is_sending(&self, groups: &[usize]) -> bool {
        self.among(groups).map(|(_, group)| group.rate).sum::<f32>() >= ACTIVE_RATE
    }

    /// Whether some group may yet become a botnet, on a site that takes `load` requests a second.
    pub fn is_promising(&self, load: f32) -> bool {
        self.groups.iter().flatten().filter(|group| group.rate >= ACTIVE_RATE).any(|group| match group.verdict {
            Ok(()) | Err(Spared::LightLoad) => true,
            Err(Spared::TooEarly) => group.rate >= self.tuning.script.load_share * load,
            Err(_) => false,
        })
    }

    /// The clients that are surely in one of the groups `wanted`, by their place in the roster. Outside
    /// the sample, a known botnet looks only at those that have sent something since they were last judged.
    pub fn sure_members(&self, roster: &Roster, wanted: &[usize]) -> Vec<(usize, Score)> {
        let groups = || self.among(wanted).map(|(_, group)| group);
        let everyone = groups().any(|group| group.botnet.is_none());
        let needed = |group: &Group| {
            group
                .profile
                .as_ref()
                .map_or(0.0, |profile| group.bar() / (profile.gain.median + LUCKY_DEVIATIONS * profile.gain.deviation))
        };
        let fewest = groups().map(|group| (needed(group).ceil() as usize).min(ALWAYS_SCORED)).min().unwrap_or(0);
        let if_sure = |index: usize| {
            let (_, record) = roster.at(index)?;
            let record = &*record;
            let events = Some(record.window()).filter(|events| record.group.is_none() && events.len() >= MIN_SLOTS)?;
            let (score, verdict) = if let Some(place) = self.place(index) {
                self.judge(index, record, self.fit.sampled(place).steps, self.scores[place])
            } else if (everyone || record.has_news) && events.len() >= fewest && group::lasts(events) {
                let trail = self.fit.outside(events);
                self.judge(index, record, &trail.steps, self.fit.score(&trail))
            } else {
                return None;
            };
            (verdict.is_ok() && wanted.contains(&score.dictionary)).then_some((index, score))
        };
        (0..roster.places()).into_par_iter().with_min_len(SCANNED_PER_THREAD).filter_map(if_sure).collect()
    }

    /// Whether the roster's client number `index` is a sure member, and its score with the group that decides that.
    /// `score` is its score among the dictionaries.
    pub fn judge(
        &self,
        index: usize,
        record: &ClientRecord,
        steps: &[Step],
        score: Score,
    ) -> (Score, Result<(), Spared>) {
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
        self.patterns[k - DICTIONARIES].evidence(events, self.is_unclaimed(place))
    }

    /// Each request's part in the evidence for group `k`, of the roster's client number `index`.
    pub fn weights(&self, k: usize, index: usize, events: &[Event]) -> Vec<f32> {
        match k.checked_sub(DICTIONARIES) {
            Some(pattern) => self.patterns[pattern].weights(events, self.is_unclaimed(self.place(index))),
            None => self.fit.odds(&self.trail(index, events), k).map(f32::ln).collect(),
        }
    }

    fn is_unclaimed(&self, place: Option<usize>) -> bool {
        place.is_some_and(|place| self.unclaimed.binary_search(&place).is_ok())
    }

    fn judge_in_group(&self, record: &ClientRecord, steps: &[Step], score: Score) -> Result<(), Spared> {
        match &self.groups[score.dictionary] {
            _ if score.evidence <= self.tuning.script.member_evidence => Err(Spared::WeakEvidence),
            None => Err(Spared::SmallGroup),
            Some(group) => group.verdict.and(group.judge(record.window(), steps, record.arrived, score.evidence)),
        }
    }

    /// The evidence that a sure member needs with `dictionary`.
    pub fn threshold(&self, dictionary: usize) -> f32 {
        self.groups[dictionary].as_ref().map_or(self.tuning.script.min_threshold, Group::bar)
    }

    /// The trail of the roster's client number `index`, in the sample or not.
    pub fn trail(&self, index: usize, events: &[Event]) -> Trail<Vec<Step>> {
        self.place(index).map_or_else(|| self.fit.outside(events), |place| self.fit.sampled(place).owned())
    }

    /// The place in the sample of the roster's client number `index`.
    pub fn place(&self, index: usize) -> Option<usize> {
        self.sample.binary_search_by_key(&index, |sampled| sampled.index).ok()
    }
}
