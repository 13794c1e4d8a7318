//! Bans clients, and keeps a case for each botnet until it falls silent.

use crate::detector::account::Case;
use crate::detector::answer::clients::SUSPECT_LIKENESS;
use crate::detector::evidence::pace::SPRINTS;
use crate::detector::scripts::{Group, MIN_THRESHOLD, Review, Score};
use crate::detector::told::{Ban, Decision, Sign, Weighed};
use crate::detector::traffic::Traffic;
use crate::detector::traffic::roster::MAX_WITNESSES;
use crate::detector::{Account, Detector, MAX_ENDED};

/// Groups whose dictionaries are this alike, from 0 to 1, are parts of one botnet.
const SAME_BOTNET: f64 = 0.25;
/// Witnesses that one group gains in one decision.
const NEW_WITNESSES: usize = 128;
/// Bans wait in memory until they are taken. Beyond this many, the rest are left to the next look.
const MAX_BANS_AT_ONCE: usize = 750_000;
/// A sprint's part in a ban's evidence, so that those that a ban needs clear the usual bar.
const SPRINT_EVIDENCE: f32 = (MIN_THRESHOLD + 2.0) / SPRINTS as f32;

/// Why one client is banned.
struct Grounds {
    /// The place of its botnet's case.
    case: usize,
    evidence: f32,
    threshold: f32,
    weighed: Vec<Weighed>,
    is_witness: bool,
}

impl Detector {
    pub(super) fn ban_scripted(
        &mut self,
        account: &mut Account,
        review: &Review,
        proved: &[usize],
        mut convicted: Vec<(usize, Score)>,
        now: u32,
    ) {
        let is_everyone = convicted.len() <= MAX_BANS_AT_ONCE;
        convicted.truncate(MAX_BANS_AT_ONCE);
        let cases = self.assign_cases(account, review, proved, now);
        let mut witnesses = vec![0; review.groups.len()];
        let mut evidence: Vec<f32> = convicted.iter().map(|(_, score)| score.evidence).collect();
        let detailed_below = match self.settings.detailed_bans {
            count if count < evidence.len() => *evidence.select_nth_unstable_by(count, f32::total_cmp).1,
            _ => f32::INFINITY,
        };
        self.decisions.reserve(convicted.len());
        for (index, Score { dictionary, evidence }) in convicted {
            let Some(case) = cases[dictionary] else { continue };
            let detailed = (evidence < detailed_below).then(|| self.traffic.roster.at(index)).flatten();
            let weigh = |events| self.weigh(review.weights(dictionary, index, events), events);
            let weighed = detailed.as_ref().map_or(Vec::new(), |(_, record)| weigh(record.window()));
            let is_witness = witnesses[dictionary] < NEW_WITNESSES && review.place(index).is_some();
            witnesses[dictionary] += usize::from(is_witness);
            self.ban(
                account,
                index,
                Grounds { case, evidence, threshold: review.threshold(dictionary), weighed, is_witness },
                now,
            );
        }
        if is_everyone && !proved.is_empty() {
            self.traffic.roster.mark_judged();
        }
    }

    /// Bans the latest members of the botnets of `review`, which are all proved.
    pub(super) fn follow_botnets(&mut self, account: &mut Account, review: &Review, now: u32) {
        let proved: Vec<usize> = review.botnets().map(|(place, _)| place).collect();
        self.ban_scripted(account, review, &proved, review.convict(&self.traffic.roster, &proved), now);
        self.retire_witnesses();
    }

    pub(super) fn ban_fast(&mut self, account: &mut Account, fast: &[usize], now: u32) {
        for (place, &index) in fast.iter().enumerate() {
            let evidence = SPRINT_EVIDENCE * f32::from(self.traffic.roster.records[index].pace.sprints);
            let (case, is_witness) = (self.case_for(account, Sign::Pace, MIN_THRESHOLD, now), place < NEW_WITNESSES);
            self.ban(
                account,
                index,
                Grounds { case, evidence, threshold: MIN_THRESHOLD, weighed: Vec::new(), is_witness },
                now,
            );
        }
    }

    pub(super) fn ban_suspects(&mut self, account: &mut Account, suspects: &[(usize, f32)], now: u32) {
        for (place, &(index, likeness)) in suspects.iter().enumerate() {
            let (case, threshold) = (self.case_for(account, Sign::Suspected, SUSPECT_LIKENESS, now), SUSPECT_LIKENESS);
            let (evidence, is_witness) = (likeness.max(threshold), place < NEW_WITNESSES);
            self.ban(account, index, Grounds { case, evidence, threshold, weighed: Vec::new(), is_witness }, now);
        }
    }

    /// The number of the open botnet whose members were banned as mere suspects.
    pub(super) fn suspected_botnet(&self) -> Option<u32> {
        self.cases.iter().find(|case| case.sign == Sign::Suspected).map(|case| case.id)
    }

    fn ban(&mut self, account: &mut Account, index: usize, grounds: Grounds, now: u32) {
        let Grounds { case, evidence, threshold, weighed, is_witness } = grounds;
        let (Traffic { roster, past, .. }, case) = (&mut self.traffic, &mut self.cases[case]);
        // The annex keeps no requests of the banned.
        let (is_witness, mut is_new) = (is_witness && index < roster.records.len(), false);
        roster.hold(index, |client, record| {
            is_new = record.botnet.is_none();
            if !is_new {
                return;
            }
            case.enrol(record);
            (record.botnet, record.witness) = (Some(case.id), is_witness);
            past.forget(client);
            account.bans += u64::from(case.admit(client));
            self.witnesses.extend(is_witness.then(|| (client.clone(), case.id)));
            self.decisions.push(Decision::Ban(Ban {
                client: client.clone(),
                at: now.into(),
                botnet: case.id,
                incident: account.id,
                evidence,
                threshold,
                requests: if case.sign == Sign::Pace { record.requests } else { record.window().len() as u32 },
                first_seen: record.arrived.into(),
                weighed,
            }));
        });
        if is_new && !is_witness {
            roster.dismiss(index);
        }
    }

    /// The place of the one case with `sign`, which is opened if need be.
    fn case_for(&mut self, account: &mut Account, sign: Sign, threshold: f32, now: u32) -> usize {
        self.cases.iter().position(|case| case.sign == sign).unwrap_or_else(|| {
            let place = self.open_case(account, Case::new(sign, account.surge.onset, account.surge.calm_until(), now));
            self.cases[place].threshold = threshold;
            place
        })
    }

    /// For each group that is `proved`, the place of its case, which is opened if need be.
    fn assign_cases(
        &mut self,
        account: &mut Account,
        review: &Review,
        proved: &[usize],
        now: u32,
    ) -> Vec<Option<usize>> {
        let mut places = vec![None; review.groups.len()];
        let mut botnets: Vec<_> = review.botnets().filter(|(place, _)| proved.contains(place)).collect();
        botnets.sort_by_key(|(_, group)| (group.botnet.is_none(), std::cmp::Reverse(group.members.len())));
        for &(dictionary, group) in &botnets {
            let case_of = |group: &Group| self.cases.iter().position(|case| Some(case.id) == group.botnet);
            let others = review.groups.iter().enumerate().filter_map(|(place, other)| Some((place, other.as_ref()?)));
            let mut kin = others.filter(|(_, other)| other.likeness_to(group) >= SAME_BOTNET);
            let known =
                case_of(group).or_else(|| kin.find_map(|(place, other)| places[place].or_else(|| case_of(other))));
            let place = known.unwrap_or_else(|| {
                self.open_case(account, Case::new(group.sign, group.onset, group.earliest_arrival, now))
            });
            if !places.contains(&Some(place)) {
                self.cases[place].update(review, (dictionary, group), &self.traffic.roster, &self.traffic.past, now);
            }
            places[dictionary] = Some(place);
        }
        places
    }

    /// Numbers `case`, and returns its place.
    fn open_case(&mut self, account: &mut Account, mut case: Case) -> usize {
        self.numbered += u32::from(!account.botnets.is_empty());
        case.id = if account.botnets.is_empty() { account.id } else { self.numbered };
        account.botnets.drain(..account.botnets.len().saturating_sub(MAX_ENDED));
        account.botnets.push(case.id);
        self.cases.push(case);
        self.cases.len() - 1
    }

    /// Lets the oldest witnesses of the best attested botnet go, until few enough are left.
    pub(super) fn retire_witnesses(&mut self) {
        let count = |case: &Case| (self.witnesses.iter().filter(|(_, id)| *id == case.id).count(), case.id);
        let mut counts: Vec<(usize, u32)> = self.cases.iter().map(count).collect();
        while self.witnesses.len() > MAX_WITNESSES {
            let Some((count, fullest)) = counts.iter_mut().max() else { return };
            *count = count.saturating_sub(1);
            let oldest = self.witnesses.iter().position(|(_, id)| id == fullest).unwrap_or(0);
            let retired = self.witnesses.remove(oldest);
            if let Some(index) = retired.and_then(|(client, _)| self.traffic.roster.records.get_index_of(&client)) {
                self.traffic.roster.dismiss(index);
            }
        }
    }

    pub(super) fn end_cases(&mut self, is_over: impl Fn(&Case) -> bool) {
        for case in self.cases.extract_if(.., |case| is_over(case)) {
            self.witnesses.retain(|(_, id)| *id != case.id);
            self.ended_botnets.push(case.describe(&self.traffic.names, &self.traffic.timeline, true));
        }
        self.ended_botnets.drain(..self.ended_botnets.len().saturating_sub(MAX_ENDED));
    }
}
