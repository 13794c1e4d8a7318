//! One look at the window: fit the models, form groups, and decide which of them are botnets.

use rayon::prelude::*;

use super::SLOT_S;
use super::botnet::{Case, Collateral};
use super::calibration;
use super::event::Event;
use super::fit::{DICTIONARIES, Fit, Score, Step, Trail};
use super::group::{self, Group, MEMBER_EVIDENCE, MIN_THRESHOLD};
use super::habits::{Habits, Member};
use super::past::Past;
use super::roster::{Record, Roster, Sampled};
use super::verdict::Spared;

/// A botnet has at least this many members that clear the bar.
const MIN_BOTS: usize = 8;
/// Together, new botnets send at least this share of the load, and this many requests a second.
const MIN_SHARE: f32 = 0.2;
const MIN_RATE: f32 = 2.0;
/// The load is measured over this long.
const LOAD_S: u32 = 30;
/// A dictionary up to this size that was in use from the log's start may be a fleet of apps.
const FLEET_MESSAGES: f64 = 25.0;
/// Many visitors behind one address lose their order, and yield up to this much evidence a request.
/// A group that yields no more must have more addresses than a site has such gateways.
const GATEWAY_PACE: f32 = 0.9;
const GATEWAYS: f32 = 150.0;
/// A group is spared if its test would ban more than this share of the calm period's clients.
const MAX_COLLATERAL: f32 = 0.01;

/// What the detector knows when it decides.
#[derive(Clone, Copy)]
pub struct Window<'a> {
    pub now: u32,
    /// The time of the log's first line.
    pub began: u32,
    pub roster: &'a Roster,
    pub past: &'a Past,
    pub cases: &'a [Case],
}

pub struct Review {
    pub fit: Fit,
    pub sample: Vec<Sampled>,
    pub scores: Vec<Score>,
    /// By dictionary.
    pub groups: Vec<Option<Group>>,
    pub collateral: Collateral,
}

impl Review {
    pub fn new(window: Window<'_>, seed: u64) -> Self {
        let sample = window.roster.sample();
        let records: Vec<&Record> = sample.iter().map(|sampled| &window.roster.records[sampled.index]).collect();
        let trails: Vec<&[Event]> = records.iter().map(|record| &record.events[..]).collect();
        let banned: Vec<bool> = records.iter().map(|record| record.witness).collect();
        let past: Vec<&[Event]> = window.past.trails.values().map(Vec::as_slice).collect();
        let fit = Fit::new(&trails, &banned, &past, seed ^ u64::from(window.now));
        let scores = (0..sample.len()).map(|place| fit.score(&fit.sampled(place))).collect();

        let mut review = Self { fit, sample, scores, groups: Vec::new(), collateral: Collateral::default() };
        review.groups = (0..DICTIONARIES).map(|dictionary| review.form_group(window, &records, dictionary)).collect();
        review.calibrate(window, &records, &past);
        review.require_numbers(&records);
        review.require_load(window, &records);
        review
    }

    /// The groups that are botnets, with their dictionaries.
    pub fn botnets(&self) -> impl Iterator<Item = (usize, &Group)> {
        let groups = self.groups.iter().enumerate();
        groups.filter_map(|(k, group)| Some((k, group.as_ref().filter(|group| group.verdict.is_ok())?)))
    }

    /// Whether the client with `record` is banned, given its `steps` and `score`.
    pub fn judge(&self, record: &Record, steps: &[Step], score: Score) -> Result<(), Spared> {
        match &self.groups[score.dictionary] {
            _ if score.evidence <= MEMBER_EVIDENCE => Err(Spared::WeakEvidence),
            None => Err(Spared::SmallGroup),
            Some(group) => group.verdict.and(group.judge(&record.events, steps, record.first_seen, score.evidence)),
        }
    }

    /// The evidence that a ban needs with `dictionary`.
    pub fn threshold(&self, dictionary: usize) -> f32 {
        self.groups[dictionary].as_ref().map_or(MIN_THRESHOLD, |group| group.threshold)
    }

    /// The trail of the roster's client number `index`, in the sample or not.
    pub fn trail(&self, index: usize, events: &[Event]) -> Trail<Vec<Step>> {
        self.place(index).map_or_else(|| self.fit.outside(events), |place| self.fit.sampled(place).owned())
    }

    /// The place in the sample of the roster's client number `index`.
    pub fn place(&self, index: usize) -> Option<usize> {
        self.sample.binary_search_by_key(&index, |sampled| sampled.index).ok()
    }

    fn form_group(&self, window: Window<'_>, records: &[&Record], dictionary: usize) -> Option<Group> {
        let belongs = |&place: &usize| {
            let Score { dictionary: own, evidence } = self.scores[place];
            own == dictionary && evidence > MEMBER_EVIDENCE
        };
        let member = |&place: &usize| Member { steps: self.fit.sampled(place).steps, events: &records[place].events };
        let mut places: Vec<usize> = (0..records.len()).filter(belongs).collect();
        let joined = places.len();
        if joined < MIN_BOTS {
            return None;
        }
        let with_misfits = Habits::new(&places.iter().map(member).collect::<Vec<_>>(), self.fit.messages());
        // Expelling a few misfits clears the view. Expelling many would carve a botnet out of a crowd.
        let fitting: Vec<usize> =
            places.iter().copied().filter(|place| with_misfits.fits(member(place).steps)).collect();
        if fitting.len() * 5 >= joined * 4 {
            places = fitting;
        }
        let members: Vec<Member<'_>> = places.iter().map(member).collect();
        let habits = Habits::new(&members, self.fit.messages());
        let weighted = |measure: &dyn Fn(&Record) -> f32| -> f32 {
            places.iter().map(|&place| self.sample[place].weight * measure(records[place])).sum()
        };
        let addresses = weighted(&|_| 1.0);
        let rate = weighted(&|record| record.requests_since(window.now.saturating_sub(LOAD_S))) / LOAD_S as f32;

        let case = known_case(window.cases, places.iter().map(|&place| records[place].botnet));
        let (onset, earliest_arrival) = match case {
            Some(case) => (case.onset, case.earliest_arrival),
            None => group::arrival(places.iter().map(|&place| records[place].first_seen).collect()),
        };
        let attested =
            places.iter().filter(|&&place| records[place].witness).count() >= (places.len() / 4).min(4 * MIN_BOTS);
        let pace = self.pace(&places, dictionary);
        let established = habits.dictionary_size() < FLEET_MESSAGES && earliest_arrival <= window.began + SLOT_S;
        let verdict = match habits.test(&members, addresses) {
            // A known botnet need not be proved again, and a site that falls over does not clear it.
            Err(Spared::TooEarly | Spared::Retrying) if case.is_some() && attested => Ok(()),
            Ok(()) if established && case.is_none() => Err(Spared::Established),
            Ok(()) if pace.0 < GATEWAY_PACE && addresses < GATEWAYS && case.is_none() => Err(Spared::LikeGateways),
            verdict => verdict,
        };
        let botnet = case.map(|case| case.id);
        let threshold = MIN_THRESHOLD;
        Some(Group {
            habits,
            members: places,
            addresses,
            rate,
            onset,
            earliest_arrival,
            pace,
            threshold,
            botnet,
            verdict,
        })
    }

    fn pace(&self, places: &[usize], dictionary: usize) -> (f32, f32) {
        let per_request = |&place: &usize| self.scores[place].evidence / self.fit.sampled(place).steps.len() as f32;
        let mut paces: Vec<f32> = places.iter().map(per_request).collect();
        let (_, &mut median, _) = paces.select_nth_unstable_by(places.len() / 2, f32::total_cmp);
        let (mut squares, mut requests) = (0.0, 0.0);
        for &place in places.iter().step_by(places.len().div_ceil(200)) {
            for odds in self.fit.odds(&self.fit.sampled(place), dictionary) {
                squares += (odds.ln() - median).powi(2);
                requests += 1.0;
            }
        }
        (median, f32::sqrt(squares / requests))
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
            .filter(|&place| records[place].first_seen < before && !records[place].witness && !in_past(place))
            .map(|place| self.peak(&self.fit.sampled(place), &records[place].events));
        let earlier = past.par_iter().enumerate().map(|(index, events)| {
            group::lasts(events).then(|| self.peak(&self.fit.earlier(index, events), events)).flatten()
        });
        let mut calm: Vec<Option<(usize, f32)>> = earlier.collect();
        calm.extend(old_hands);

        let mut banned = 0;
        for (dictionary, group) in self.groups.iter_mut().enumerate() {
            let Some(group) = group.as_mut().filter(|group| group.verdict.is_ok()) else { continue };
            let own_peak =
                |peak: &Option<(usize, f32)>| peak.filter(|peak| peak.0 == dictionary).map_or(f32::MIN, |peak| peak.1);
            let peaks: Vec<f32> = calm.iter().map(own_peak).collect();
            group.threshold = calibration::threshold(&peaks);
            match peaks.iter().filter(|&&peak| peak > group.threshold).count() {
                above if above as f32 > 3.0 + MAX_COLLATERAL * calm.len() as f32 => {
                    group.verdict = Err(Spared::LikeVisitors)
                }
                above => banned += above as u32,
            }
        }
        self.collateral = Collateral { banned, clients: calm.len() as u32 };
    }

    /// The botnet that a calm client is most like, and the most evidence that it reached.
    fn peak(&self, trail: &Trail<impl AsRef<[Step]>>, events: &[Event]) -> Option<(usize, f32)> {
        let peaks = self.botnets().filter(|(_, group)| group.habits.fits(trail.steps.as_ref()));
        peaks
            .map(|(k, group)| (k, calibration::peak(&self.fit, trail, events, k, group)))
            .max_by(|a, b| a.1.total_cmp(&b.1))
    }

    fn require_numbers(&mut self, records: &[&Record]) {
        for group in self.groups.iter_mut().flatten().filter(|group| group.verdict.is_ok() && group.botnet.is_none()) {
            let qualifies = |&&place: &&usize| {
                let (record, steps) = (records[place], self.fit.sampled(place).steps);
                group.judge(&record.events, steps, record.first_seen, self.scores[place].evidence).is_ok()
            };
            if group.members.iter().filter(qualifies).count() < MIN_BOTS {
                group.verdict = Err(Spared::TooEarly);
            }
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
        let returning = records.iter().enumerate().filter(|(_, record)| record.requests > 1);
        let matters = rate >= MIN_RATE && rate >= MIN_SHARE * returning.map(load_of).sum::<f32>() / LOAD_S as f32;
        for group in self.groups.iter_mut().flatten().filter(|group| group.verdict.is_ok() && group.botnet.is_none()) {
            // Nor may a real attack drag a small honest fleet along.
            if !matters || group.rate < 0.04 * rate {
                group.verdict = Err(Spared::LightLoad);
            }
        }
    }
}

/// The open case that most of a group's banned members belong to, if there are enough of them.
fn known_case(cases: &[Case], botnets: impl Iterator<Item = Option<u32>>) -> Option<&Case> {
    let botnets: Vec<Option<u32>> = botnets.collect();
    let members = |case: &Case| botnets.iter().filter(|&&id| id == Some(case.id)).count();
    cases.iter().max_by_key(|case| members(case)).filter(|case| members(case) >= MIN_BOTS / 2)
}
