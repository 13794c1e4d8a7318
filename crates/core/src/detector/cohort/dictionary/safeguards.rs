//! What a group must still show when it has passed its own test: that it is unlike the calm clients, has enough sure
//! members, and sends enough to matter.

use rayon::prelude::*;

use super::fit::{Score, Step, Trail};
use super::group::{self, Group};
use super::{LOAD_S, Search, Window, calibration};
use crate::detector::terms::{Collateral, Spared};
use crate::detector::traffic::{ClientRecord, Event, WINDOW_S};

/// The load is that of the hosts which this share of a group's members ask for.
const HOST_SHARE: f32 = 0.05;
const HOSTS: usize = 1 << u8::BITS;
/// A group's test may take this many calm clients beyond its share: any site has a few odd ones, and the attacker's scouts.
const ODD_CLIENTS: f32 = 3.0;

impl Search {
    /// Sets each botnet's threshold from the calm clients, and counts those that are still above one.
    pub(super) fn calibrate(&mut self, window: Window<'_>, records: &[&ClientRecord], past: &[&[Event]]) {
        let tuning = &self.tuning.script;
        let Some(before) = self.botnets().map(|(_, group)| group.earliest_arrival).min() else { return };
        // A client that has both a past and a present counts once.
        let in_past = |place: usize| {
            let entry = window.roster.records.get_index(self.sample[place].index);
            entry.is_some_and(|(client, _)| window.past.trails.contains_key(client))
        };
        let earlier_clients = (0..records.len())
            .filter(|&place| records[place].arrived < before && !records[place].is_pinned && !in_past(place))
            .map(|place| self.peak(&self.fit.sampled(place), records[place].window(), Some(place)));
        let earlier = past.par_iter().enumerate().map(|(index, events)| {
            group::lasts(events).then(|| self.peak(&self.fit.earlier(index, events), events, None)).flatten()
        });
        let mut calm: Vec<Option<Score>> = earlier.collect();
        calm.extend(earlier_clients);

        let mut banned = 0;
        for (dictionary, group) in self.groups.iter_mut().enumerate() {
            let Some(group) = group.as_mut().filter(|group| group.verdict.is_ok()) else { continue };
            let own_peak = |peak: &Option<Score>| {
                peak.filter(|peak| peak.dictionary == dictionary).map_or(f32::MIN, |peak| peak.evidence)
            };
            let peaks: Vec<f32> = calm.iter().map(own_peak).collect();
            group.threshold = calibration::threshold(&peaks, tuning);
            match peaks.iter().filter(|&&peak| peak > group.threshold).count() {
                above if above as f32 > ODD_CLIENTS + tuning.max_collateral_share * calm.len() as f32 => {
                    group.verdict = Err(Spared::LikeVisitors)
                }
                above => banned += above as u32,
            }
        }
        self.collateral = Collateral { banned, clients: calm.len() as u32 };
    }

    /// The botnet that a calm client is most like, and the most evidence that it reached.
    fn peak(&self, trail: &Trail<impl AsRef<[Step]>>, events: &[Event], place: Option<usize>) -> Option<Score> {
        let peak = |(k, group): (usize, &Group)| match &group.profile {
            Some(profile) => profile
                .repeats
                .fits(trail.steps.as_ref())
                .then(|| Score { dictionary: k, evidence: calibration::peak(&self.fit, trail, events, k, profile) }),
            None => Some(Score { dictionary: k, evidence: self.pattern_evidence(k, place, events) }),
        };
        self.botnets().filter_map(peak).max_by(|a, b| a.evidence.total_cmp(&b.evidence))
    }

    /// Once a botnet is banned, nearly everyone left is a visitor, and in hours some resemble it by chance. A real
    /// latecomer keeps on and clears a higher bar, and a new wave shows in the load.
    pub(super) fn doubt_latecomers(&mut self, window: Window<'_>, records: &[&ClientRecord]) {
        let tuning = &self.tuning.script;
        let unbanned_load = |place: usize| match records[place].group {
            None => self.sample[place].weight * records[place].requests_since(window.now.saturating_sub(WINDOW_S)),
            Some(_) => 0.0,
        };
        let all: f32 = (0..records.len()).map(unbanned_load).sum();
        for group in self.groups.iter_mut().flatten() {
            let is_settled = group.botnet.is_some() && window.now >= group.onset + tuning.settled_s;
            let load: f32 = group.members.iter().copied().map(unbanned_load).sum();
            if is_settled && load < tuning.wave_share * all {
                group.surcharge = tuning.latecomer_evidence;
            }
        }
    }

    pub(super) fn require_numbers(&mut self, records: &[&ClientRecord]) {
        let tuning = &self.tuning.script;
        let is_too_few = |&(k, group): &(usize, &Group)| {
            let qualifies = |&&place: &&usize| {
                let (record, steps) = (records[place], self.fit.sampled(place).steps);
                let evidence = self.sampled_evidence(k, place, record.window());
                group.judge(record.window(), steps, record.arrived, evidence).is_ok()
            };
            group.botnet.is_none()
                && group.members.iter().filter(qualifies).take(tuning.min_bots).count() < tuning.min_bots
        };
        for k in self.botnets().filter(is_too_few).map(|(k, _)| k).collect::<Vec<_>>() {
            self.groups[k].iter_mut().for_each(|group| group.verdict = Err(Spared::TooEarly));
        }
    }

    /// A known botnet needs no load: that its banned members fell silent does not clear the rest.
    pub(super) fn require_load(&mut self, window: Window<'_>, records: &[&ClientRecord]) {
        let tuning = &self.tuning.script;
        let rate: f32 = self.botnets().map(|(_, group)| group.rate).sum();
        // Noise from throwaway addresses, or for throwaway paths, must not hide a botnet.
        let load_of = |(place, record): (usize, &&ClientRecord)| {
            let steps = self.fit.sampled(place).steps;
            let common = steps.iter().filter(|step| self.fit.is_common(step)).count() as f32 / steps.len() as f32;
            self.sample[place].weight * common * record.requests_since(window.now.saturating_sub(LOAD_S))
        };
        let host_of = |record: &ClientRecord| usize::from(record.events.last().map_or(0, |event| event.host));
        let mut loads = [0.0; HOSTS];
        for (place, record) in records.iter().enumerate().filter(|(_, record)| record.requests > 1) {
            loads[host_of(record)] += load_of((place, record)) / LOAD_S as f32;
        }
        // A flood on a small host is not made light by a busy one in the same log.
        let bar = |group: &Group| {
            let mut members = [0; HOSTS];
            group.members.iter().for_each(|&place| members[host_of(records[place])] += 1);
            let is_hit = |&(_, count): &(&f32, usize)| count as f32 >= HOST_SHARE * group.members.len() as f32;
            tuning
                .min_rate
                .max(tuning.load_share * loads.iter().zip(members).filter(is_hit).map(|(load, _)| load).sum::<f32>())
        };
        let is_poll = |group: &Group| group.dictionary_size < self.tuning.repeats.polled_messages;
        let polls: f32 = self.botnets().filter(|(_, group)| is_poll(group)).map(|(_, group)| group.rate).sum();
        for group in self.groups.iter_mut().flatten().filter(|group| group.verdict.is_ok() && group.botnet.is_none()) {
            // Nor may a real attack drag a small honest fleet along, least of all one that polls.
            if (if is_poll(group) { polls } else { rate }) < bar(group) || group.rate < tuning.part_share * rate {
                group.verdict = Err(Spared::LightLoad);
            }
        }
    }
}
