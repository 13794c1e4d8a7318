//! Opens an incident when the load rises, follows it, and ends it.

use std::collections::BTreeMap;

use crate::detector::surge::Surge;
use crate::detector::told::{Decision, Revision, Verdict};
use crate::detector::traffic::SLOT_S;
use crate::detector::verdict::Earned;
use crate::detector::{Account, Detector, MAX_ENDED};

/// An incident ends when its load has been ordinary for this many seconds.
const QUIET_S: u32 = 600;
/// A crowd that has lasted this many seconds is the new calm.
const CROWD_SETTLES_S: u32 = 3600;
/// After this many, a jump in its load is a new incident, so that a flood cannot hide in it.
const CROWD_GROWS_S: u32 = 240;
/// A doubtful load that the log began with is taken for the calm after this many seconds. Nothing shows otherwise.
const UNKNOWN_SETTLES_S: u32 = 86_400;
/// With no calm past, the load is high while it is at least a third of its peak: twice this share.
const PEAK_SHARE: f32 = 1.0 / 6.0;

impl Detector {
    /// Takes the requests, by host, of the slot that ends at `now`.
    pub(super) fn follow_load(&mut self, counts: &BTreeMap<u8, u32>, now: u32) {
        let surge = self.outgrow_crowd(now).or_else(|| self.load.surge(now));
        let Some(mut account) = self.incident.take() else {
            if let Some(surge) = surge {
                let mut account = self.presume(surge, true, now);
                self.open(&mut account);
                self.incident = Some(account);
            }
            return;
        };
        if let Some(surge) = surge {
            self.widen(&mut account, surge, now);
        }
        let in_scope = counts.iter().filter(|(host, _)| account.surge.scope.contains(**host));
        let requests: u64 = in_scope.map(|(_, &requests)| u64::from(requests)).sum();
        account.peak_rate = account.peak_rate.max(requests as f32 / SLOT_S as f32);
        (account.later_requests, account.unlooked) = (account.later_requests + requests, account.unlooked + requests);
        let usual = account.surge.usual.unwrap_or(PEAK_SHARE * account.peak_rate);
        if self.load.is_high(&account.surge, usual, now) {
            self.note_high(&mut account, now);
        }
        self.incident = Some(account);
    }

    /// If the load has jumped in an incident that has earned no answer, ends that one and returns the new surge.
    fn outgrow_crowd(&mut self, now: u32) -> Option<Surge> {
        let is_grown = |account: &&Account| {
            account
                .standing()
                .is_none_or(|standing| standing.earned == Earned::Nothing || standing.verdict == Verdict::Crowd)
                && now >= account.noticed + CROWD_GROWS_S
                && self.cases.is_empty()
        };
        let surge = self.load.jump(&self.incident.as_ref().filter(is_grown)?.surge, now)?;
        let account = self.incident.take()?;
        self.close(&account, now);
        Some(surge)
    }

    pub(super) fn note_high(&self, account: &mut Account, now: u32) {
        (account.last_high, account.rate) = (now, self.load.rate(&account.surge.scope, account.surge.scale, now));
        account.requests += std::mem::take(&mut account.later_requests);
    }

    /// The account of what may be an incident.
    pub(in crate::detector) fn presume(&self, surge: Surge, has_surged: bool, now: u32) -> Account {
        let mut account = Account::new(surge, has_surged, &self.traffic, now);
        let histories = || self.load.histories(&account.surge.scope);
        account.later_requests = histories().map(|history| history.requests_since(account.surge.onset)).sum();
        account.peak_rate = histories().map(|history| history.peak_rate()).sum();
        self.note_high(&mut account, now);
        account
    }

    /// Makes an incident of `account`. Its first look announces it.
    pub(super) fn open(&mut self, account: &mut Account) {
        self.numbered += 1;
        account.id = self.numbered;
        self.unlearn(account);
        self.alarm.stay_alert();
    }

    fn unlearn(&mut self, account: &Account) {
        let taint = account.surge.taint();
        self.traffic.unlearn(&taint);
        self.load.tainted(&taint.scope).for_each(|history| history.unlearn(taint.since));
    }

    /// Takes in a surge that reaches beyond the incident, or that is the first sign of it in the load.
    fn widen(&mut self, account: &mut Account, surge: Surge, now: u32) {
        let known = &account.surge;
        let scope = known.scope.with(&surge.scope);
        if scope == known.scope {
            // At a long scale, a flood that has stopped shows for hours.
            account.has_surged |= surge.scale <= known.scale;
            account.surge.scale = known.scale.min(surge.scale);
            return;
        }
        let usual = Some(self.load.histories(&scope).filter_map(|history| history.usual()).sum());
        let wider = self.presume(Surge { scope, usual, ..surge }, true, now);
        (account.surge, account.calm, account.has_surged) = (wider.surge, wider.calm, true);
        self.unlearn(account);
    }

    pub(super) fn announce(&mut self, account: &Account, at: u32, ended: bool) {
        self.decisions.push(Decision::Incident(Revision {
            at: at.into(),
            id: account.id,
            verdict: account.verdict,
            ended,
        }));
    }

    pub(super) fn end_incident_if_over(&mut self, now: u32) {
        let Some(account) = &self.incident else { return };
        let last_botnet = self.ended_botnets.last().filter(|botnet| account.botnets.contains(&botnet.id));
        let last_seen = account.last_high.max(last_botnet.map_or(0, |botnet| botnet.last_seen as u32));
        let settles_after = match account.verdict {
            Verdict::Crowd if !account.has_surged => Some(0),
            Verdict::Crowd => Some(CROWD_SETTLES_S),
            Verdict::Doubt if account.surge.usual.is_none() => Some(UNKNOWN_SETTLES_S),
            _ => None,
        };
        // The end is dated by the log alone, however the silence was passed.
        let at = |time: u32| time.next_multiple_of(super::SWEEP_S).max(account.looked);
        let quiet = at(last_seen + QUIET_S + 1);
        let settled = settles_after.map(|seconds| at(account.noticed + seconds)).filter(|&time| time < quiet);
        let (end, has_gone_back) = (settled.unwrap_or(quiet), now + super::SWEEP_S < account.noticed);
        if !self.cases.is_empty() || (now < end && !has_gone_back) {
            return;
        }
        let Some(account) = self.incident.take() else { return };
        let taint = account.surge.taint();
        for history in self.load.tainted(&taint.scope) {
            if settled.is_some() {
                history.accepted = history.accepted.max(history.rate(account.surge.scale.max(1), account.last_high));
            }
            history.forget_recent(now);
        }
        self.traffic.samples.recent.retain(|sample| !taint.covers(sample.event.time, sample.event.host));
        self.close(&account, end);
    }

    fn close(&mut self, account: &Account, at: u32) {
        self.traffic.roster.lift_suspicions();
        self.announce(account, at, true);
        self.ended_incidents.push(account.tell(&self.traffic.hosts, true));
        // Crowds make room first, so that they cannot push an attack out of the story.
        if self.ended_incidents.len() > MAX_ENDED {
            let mildest = (0..MAX_ENDED).min_by_key(|&place| self.ended_incidents[place].verdict);
            self.ended_incidents.remove(mildest.unwrap_or(0));
        }
    }
}
