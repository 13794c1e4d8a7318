//! Forms the groups of a search: one for each dictionary, and one for each pattern.

use rayon::prelude::*;

use super::group::{self, Gain, Group, Profile};
use super::patterns;
use super::repeats::{Member, RepeatCounts};
use super::{ACTIVE_RATE, KnownBotnet, LOAD_S, Search, Window};
use crate::detector::terms::{Sign, Spared};
use crate::detector::traffic::ClientRecord;
use crate::detector::traffic::SLOT_S;
use crate::detector::traffic::event::Event;

/// Members that repeat too much or too little are left out only if this percentage of the group remains. Leaving many out would carve a
/// botnet out of a crowd.
const FITTING_PERCENT: usize = 80;
/// A known botnet need not be proved again if one member in this many is banned and pinned, or this many are in all.
const MEMBERS_PER_PINNED: usize = 4;
const ENOUGH_PINNED: usize = 32;
/// Votes that one client has on its group's onset, so that a very fast one cannot set it alone.
const MAX_VOTES: f32 = 64.0;
/// The deviation of a group's evidence is measured on this many members. More would only add cost.
const MEASURED_MEMBERS: usize = 200;

impl Search {
    pub(super) fn dictionary_group(
        &self,
        window: Window<'_>,
        records: &[&ClientRecord],
        dictionary: usize,
    ) -> Option<Group> {
        let tuning = &self.tuning.script;
        let belongs = |&place: &usize| {
            self.scores[place].dictionary == dictionary && self.scores[place].evidence > tuning.member_evidence
        };
        let member = |&place: &usize| Member { steps: self.fit.sampled(place).steps, events: records[place].window() };
        let mut places: Vec<usize> = (0..records.len()).filter(belongs).collect();
        if places.len() < tuning.min_bots {
            return None;
        }
        let with_misfits =
            RepeatCounts::new(&places.iter().map(member).collect::<Vec<_>>(), self.fit.messages(), self.tuning);
        let fitting: Vec<usize> =
            places.iter().copied().filter(|place| with_misfits.fits(member(place).steps)).collect();
        if 100 * fitting.len() >= FITTING_PERCENT * places.len() {
            places = fitting;
        }
        let members: Vec<Member<'_>> = places.iter().map(member).collect();
        let (repeats, gain) =
            (RepeatCounts::new(&members, self.fit.messages(), self.tuning), self.gain(&places, dictionary));
        let attested = places.iter().filter(|&&place| records[place].is_pinned).count()
            >= (places.len() / MEMBERS_PER_PINNED).min(ENOUGH_PINNED);

        let group = self.group(window, records, places, Sign::Dictionary);
        let (is_known, size) = (group.botnet.is_some(), repeats.dictionary_size());
        // A later wave is also tested on its own, so that what the banned have sent cannot shield it.
        let test_unbanned = |why| {
            let unbanned: Vec<Member<'_>> =
                group.members.iter().filter(|&&place| !records[place].is_pinned).map(member).collect();
            let passes = is_known
                && unbanned.len() >= tuning.min_bots
                && RepeatCounts::new(&unbanned, self.fit.messages(), self.tuning)
                    .test(&unbanned, group.addresses)
                    .is_ok();
            if passes { Ok(()) } else { Err(why) }
        };
        let verdict = match repeats.test(&members, group.addresses).or_else(test_unbanned) {
            // A known botnet need not be proved again.
            Err(Spared::TooEarly) if is_known && attested => Ok(()),
            Ok(()) if !is_known && size < tuning.fleet_messages && group.earliest_arrival <= window.began + SLOT_S => {
                Err(Spared::Established)
            }
            Ok(()) if !is_known && gain.median < tuning.gateway_evidence && group.addresses < tuning.gateways => {
                Err(Spared::LikeGateways)
            }
            verdict => verdict,
        };
        Some(Group {
            profile: Some(Profile::new(repeats, gain, &members, self.tuning)),
            dictionary_size: size,
            verdict,
            ..group
        })
    }

    /// Adds the groups of the patterns, among the clients that no dictionary's botnet has claimed.
    pub(super) fn add_pattern_groups(&mut self, window: Window<'_>, records: &[&ClientRecord], past: &[&[Event]]) {
        let tuning = &self.tuning.script;
        let is_claimed = |place: usize| {
            let score = self.scores[place];
            let in_botnet = score.evidence > tuning.member_evidence
                && self.groups[score.dictionary].as_ref().is_some_and(|group| group.verdict.is_ok());
            window.sign_of(records[place]).map_or(in_botnet, |sign| sign == Sign::Dictionary)
        };
        self.unclaimed = (0..records.len())
            .filter(|&place| records[place].window().len() >= patterns::MIN_EVENTS && !is_claimed(place))
            .collect();
        let trails = |places: &[usize]| places.iter().map(|&place| records[place].window()).collect::<Vec<_>>();
        let unclaimed = trails(&self.unclaimed);
        let examine = |(sign, learn): (Sign, patterns::Learn)| {
            let pattern = learn(&unclaimed, past, self.tuning);
            let joins = |&place: &usize| pattern.evidence(records[place].window(), true) > tuning.pattern_evidence;
            let places: Vec<usize> = self.unclaimed.iter().copied().filter(joins).collect();
            let group = (places.len() >= tuning.min_bots).then(|| self.group(window, records, places, sign));
            let tested = |group: Group| {
                let others: Vec<usize> = (0..records.len())
                    .filter(|place| group.members.binary_search(place).is_err() && !records[*place].is_pinned)
                    .collect();
                let result = pattern.test(&trails(&group.members), &[past, &trails(&others)].concat());
                Group { dictionary_size: result.unwrap_or(0.0), verdict: result.map(drop), ..group }
            };
            // Calm clients always show a little of every pattern.
            (group.filter(|group| group.botnet.is_some() || group.rate >= ACTIVE_RATE).map(tested), pattern)
        };
        let (groups, patterns): (Vec<_>, Vec<_>) = patterns::ALL.into_par_iter().map(examine).unzip();
        self.groups.extend(groups);
        self.patterns = patterns;
    }

    /// A group that is yet to be tested.
    fn group(&self, window: Window<'_>, records: &[&ClientRecord], places: Vec<usize>, sign: Sign) -> Group {
        let tuning = &self.tuning.script;
        let weighted = |measure: &dyn Fn(&ClientRecord) -> f32| -> f32 {
            places.iter().map(|&place| self.sample[place].weight * measure(records[place])).sum()
        };
        let recent = |record: &ClientRecord| record.requests_since(window.now.saturating_sub(LOAD_S));
        let members =
            |botnet: &KnownBotnet| places.iter().filter(|&&place| records[place].group == Some(botnet.id)).count();
        let botnet = window
            .botnets
            .iter()
            .filter(|botnet| botnet.sign == sign)
            .max_by_key(|botnet| members(botnet))
            .filter(|botnet| members(botnet) >= tuning.min_bots / 2);
        let (onset, earliest_arrival) = match botnet {
            Some(botnet) => (botnet.onset, botnet.earliest_arrival),
            // Each recent request has a vote, so that idle old visitors among the members have none.
            None => {
                let votes = |&place: &usize| {
                    std::iter::repeat_n(records[place].arrived, recent(records[place]).min(MAX_VOTES) as usize)
                };
                let arrivals: Vec<u32> = places.iter().flat_map(votes).collect();
                group::arrival(if arrivals.is_empty() { vec![window.now] } else { arrivals })
            }
        };
        let mut hosts: Vec<u8> = places.iter().filter_map(|&place| Some(records[place].events.last()?.host)).collect();
        hosts.sort_unstable();
        Group {
            sign,
            host: hosts.chunk_by(u8::eq).max_by_key(|same| same.len()).map_or(0, |same| same[0]),
            profile: None,
            dictionary_size: 0.0,
            addresses: weighted(&|_| 1.0),
            rate: weighted(&recent) / LOAD_S as f32,
            onset,
            earliest_arrival,
            threshold: tuning.min_threshold,
            surcharge: 0.0,
            botnet: botnet.map(|botnet| botnet.id),
            verdict: Err(Spared::TooEarly),
            members: places,
        }
    }

    fn gain(&self, places: &[usize], dictionary: usize) -> Gain {
        let per_request = |&place: &usize| self.scores[place].evidence / self.fit.sampled(place).steps.len() as f32;
        let mut gains: Vec<f32> = places.iter().map(per_request).collect();
        let (_, &mut median, _) = gains.select_nth_unstable_by(places.len() / 2, f32::total_cmp);
        let (mut squares, mut requests) = (0.0, 0.0);
        for &place in places.iter().step_by(places.len().div_ceil(MEASURED_MEMBERS)) {
            for odds in self.fit.odds(&self.fit.sampled(place), dictionary) {
                squares += (odds.ln() - median).powi(2);
                requests += 1.0;
            }
        }
        Gain { median, deviation: f32::sqrt(squares / requests) }
    }
}
