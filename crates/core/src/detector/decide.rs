//! Acts on a review: opens cases, bans clients, and notes the groups that were left in doubt.

use rayon::prelude::*;

use super::botnet::{Case, Doubt};
use super::fit::Score;
use super::group::{Group, MIN_BOTS, lasts};
use super::review::{LOAD_S, Review, Window};
use super::roster::Record;
use super::tally::Commonest;
use super::verdict::{Ban, Sign, Spared};
use super::{Detector, MAX_WITNESSES};

/// Groups whose dictionaries are this alike are parts of one botnet.
const SAME_BOTNET: f64 = 0.25;
/// Witnesses that one dictionary gains in one decision.
const NEW_WITNESSES: usize = 128;
/// A spared group is worth a mention from this many requests a second.
const DOUBT_RATE: f32 = 5.0;

impl Detector {
    pub(super) fn review(&self, now: u32) -> Review {
        let Self { roster, past, cases, .. } = self;
        Review::new(Window { now, began: self.began.unwrap_or(now), roster, past, cases })
    }

    /// A fit is costly, so it waits until a ban is at least possible.
    pub(super) fn is_worth_deciding(&self, alarmed: bool) -> bool {
        let is_staying = |record: &&Record| record.last_seen + LOAD_S >= self.next_decision && lasts(&record.events);
        self.cases.iter().any(|case| case.sign != Sign::Refused)
            || (alarmed && self.roster.records.values().filter(is_staying).nth(MIN_BOTS - 1).is_some())
    }

    pub(super) fn decide(&mut self, now: u32) {
        let review = self.review(now);
        self.note_doubt(&review);
        let promising = |verdict| matches!(verdict, Ok(()) | Err(Spared::LightLoad));
        if review.groups.iter().flatten().any(|group| promising(group.verdict) && group.rate >= 1.0) {
            self.alarm.stay_alert();
        }
        if review.botnets().next().is_none() {
            return;
        }
        let any_new = review.botnets().any(|(_, group)| group.botnet.is_none());
        let cases = self.assign_cases(&review, now);
        let mut witnesses = vec![0; review.groups.len()];
        let convicted = self.convict(&review, any_new);
        let mut evidence: Vec<f32> = convicted.iter().map(|(_, score)| score.evidence).collect();
        let detailed_below = match self.detailed_bans {
            count if count < evidence.len() => *evidence.select_nth_unstable_by(count, f32::total_cmp).1,
            _ => f32::INFINITY,
        };
        for (index, Score { dictionary, evidence }) in convicted {
            let (Some(case), Some(group)) = (cases[dictionary], &review.groups[dictionary]) else { continue };
            let events = &self.roster.records[index].events;
            let weigh = || self.weigh(review.weights(dictionary, index, events), events);
            let weighed = if evidence < detailed_below { weigh() } else { Vec::new() };
            let Some((client, record)) = self.roster.records.get_index_mut(index) else { continue };
            let case = &mut self.cases[case];
            case.enrol(client, record);
            record.botnet = Some(case.id);
            self.past.forget(client);
            self.bans.push(Ban {
                client: client.clone(),
                at: now.into(),
                botnet: case.id,
                incident: case.id,
                evidence,
                threshold: group.threshold,
                requests: record.events.len() as u32,
                first_seen: record.first_seen.into(),
                weighed,
            });
            if witnesses[dictionary] < NEW_WITNESSES && review.place(index).is_some() {
                witnesses[dictionary] += 1;
                record.witness = true;
                self.witnesses.push_back((client.clone(), case.id));
            } else {
                self.roster.dismiss(index);
            }
        }
        self.roster.records.values_mut().for_each(|record| record.fresh = false);
        self.retire_witnesses();
    }

    /// The clients to ban, by their place in the roster. Outside the sample, only those that have
    /// sent something since they were last judged are looked at, unless `everyone` is to be.
    fn convict(&self, review: &Review, everyone: bool) -> Vec<(usize, Score)> {
        // Scoring is the main cost of a large attack, and with fewer requests than this it seldom convicts.
        let needed = |group: &Group| {
            group.likeness.as_ref().map_or(0.0, |like| group.threshold / (like.pace.0 + like.pace.1 / 2.0))
        };
        let fewest = review.botnets().map(|(_, group)| (needed(group).ceil() as usize).min(12)).min().unwrap_or(0);
        let convict = |index: usize| {
            let record = &self.roster.records[index];
            if record.botnet.is_some() || record.events.len() < 3 {
                return None;
            }
            let (score, verdict) = if let Some(place) = review.place(index) {
                review.judge(index, record, review.fit.sampled(place).steps, review.scores[place])
            } else if (everyone || record.fresh) && record.events.len() >= fewest && lasts(&record.events) {
                let trail = review.fit.outside(&record.events);
                review.judge(index, record, &trail.steps, review.fit.score(&trail))
            } else {
                return None;
            };
            verdict.ok().map(|()| (index, score))
        };
        (0..self.roster.records.len()).into_par_iter().with_min_len(4096).filter_map(convict).collect()
    }

    /// For each dictionary that is a botnet's, the place of its case, which is opened if need be.
    fn assign_cases(&mut self, review: &Review, now: u32) -> Vec<Option<usize>> {
        let mut places = vec![None; review.groups.len()];
        let mut botnets: Vec<_> = review.botnets().collect();
        botnets.sort_by_key(|(_, group)| (group.botnet.is_none(), std::cmp::Reverse(group.members.len())));
        for &(dictionary, group) in &botnets {
            let known = self.cases.iter().position(|case| Some(case.id) == group.botnet);
            let kin = || {
                let others = review.groups.iter().enumerate().filter_map(|(k, other)| Some((k, other.as_ref()?)));
                let is_kin = |other: &Group| {
                    other
                        .likeness
                        .as_ref()
                        .zip(group.likeness.as_ref())
                        .is_some_and(|(a, b)| a.habits.likeness(&b.habits) >= SAME_BOTNET)
                };
                others.filter(|(_, other)| is_kin(other)).find_map(|(k, other)| {
                    places[k].or_else(|| self.cases.iter().position(|case| Some(case.id) == other.botnet))
                })
            };
            let place = known
                .or_else(kin)
                .unwrap_or_else(|| self.open_case(group.sign, (group.onset, group.earliest_arrival), now));
            if !places.contains(&Some(place)) {
                self.cases[place].update(review, (dictionary, group), &self.roster, &self.past, now);
            }
            places[dictionary] = Some(place);
        }
        places
    }

    /// Returns the place of the new case. `arrival` is its onset, and the earliest arrival that belongs to it.
    pub(super) fn open_case(&mut self, sign: Sign, arrival: (u32, u32), now: u32) -> usize {
        self.opened += 1;
        self.cases.push(Case::new(self.opened, sign, arrival, now));
        self.cases.len() - 1
    }

    /// Lets the oldest witnesses of the best attested botnet go, until few enough are left.
    fn retire_witnesses(&mut self) {
        let count = |case: &Case| (self.witnesses.iter().filter(|(_, id)| *id == case.id).count(), case.id);
        let mut counts: Vec<(usize, u32)> = self.cases.iter().map(count).collect();
        while self.witnesses.len() > MAX_WITNESSES {
            let Some((count, fullest)) = counts.iter_mut().max() else { return };
            *count = count.saturating_sub(1);
            let oldest = self.witnesses.iter().position(|(_, id)| id == fullest).unwrap_or(0);
            let retired = self.witnesses.remove(oldest);
            if let Some(index) = retired.and_then(|(client, _)| self.roster.records.get_index_of(&client)) {
                self.roster.dismiss(index);
            }
        }
    }

    fn note_doubt(&mut self, review: &Review) {
        use Spared::{Established, LikeGateways, LikeVisitors, OnTimer, Retrying};
        for group in review.groups.iter().flatten().filter(|group| group.botnet.is_none() && group.likeness.is_some()) {
            let Err(reason @ (Established | LikeGateways | LikeVisitors | OnTimer | Retrying)) = group.verdict else {
                continue;
            };
            if group.rate < DOUBT_RATE || self.doubt.as_ref().is_some_and(|doubt| doubt.rate >= group.rate.into()) {
                continue;
            }
            let mut paths = Commonest::default();
            for &place in &group.members {
                self.roster.records[review.sample[place].index].events.iter().for_each(|event| paths.add(event.path));
            }
            let targets = self.names.of_commonest(&paths, 3).into_iter().map(|(name, _)| name).collect();
            let (onset, clients, rate) = (group.onset.into(), group.addresses as u64, group.rate.into());
            self.doubt = Some(Doubt { onset, clients, rate, reason, targets });
        }
    }
}
