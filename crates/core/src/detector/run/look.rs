//! One look at the traffic: cohorts, evidence and verdicts, and then the answers that they earn.

use super::choose::{Holds, Look};
use crate::detector::cohort::{self, Cohort, Member, Period, Population};
use crate::detector::evidence::{Background, Evidence, Presence, Script, Sight, carriers};
use crate::detector::scripts::{self, Review, Urge, Window};
use crate::detector::surge::Surge;
use crate::detector::told::{CohortKind, Sign};
use crate::detector::traffic::{Roster, SLOT_S, Scope, Traffic};
use crate::detector::verdict::{Earned, Judged, drop_needless, is_settled};
use crate::detector::{Account, Detector};

/// An incident is looked at after this many requests, or after this many seconds with any.
const LOOK_REQUESTS: u64 = 100;
const LOOK_S: u32 = 60;
/// Once bans are under way, the cohorts are looked at only once in this many seconds. So is everything
/// else, when the banned send this share of the excess.
const ROUTINE_S: u32 = 30;
const MOSTLY_BANNED: f32 = 0.9;
/// When that has lasted, once in this many will do.
const SETTLED_ROUTINE_S: u32 = 60;
/// While a large botnet is being banned, looking costs more than reading. It is then done once in this many seconds,
/// unless a slot has this many requests.
const LARGE_ROUTINE_S: u32 = 20;
const OVERWHELMING_REQUESTS: u32 = 500_000;
/// Verdicts are revised for this many seconds after the load was last high. By then its last members have been watched.
const REVISE_S: u32 = 210;
/// For this many seconds, a log with this many requests a second may have begun in mid-attack.
const COLD_S: u32 = 360;
const COLD_RATE: f32 = 15.0;
/// Once this many seconds have shown nothing, it is looked at as seldom as a routine.
const COLD_KEEN_S: u32 = 120;
/// It did if cohorts that have earned an answer send this share of its load.
const COLD_SHARE: f32 = 0.7;

impl Detector {
    pub(super) fn review(&self, now: u32) -> Review {
        self.with_window(now, Review::new)
    }

    fn with_window<T>(&self, now: u32, work: impl FnOnce(Window<'_>) -> T) -> T {
        let botnets = self.cases.iter().map(|case| case.known()).collect::<Vec<_>>();
        let Traffic { began, roster, past, .. } = &self.traffic;
        work(Window { now, began: began.unwrap_or(now), roster, past, botnets: &botnets })
    }

    /// `load` is in requests a second.
    fn wants_review(&self, urge: Urge, load: f32, now: u32) -> bool {
        if self.follows_a_script() {
            return true;
        }
        if urge == Urge::Nothing || !scripts::are_possible(&self.traffic.roster, now) {
            return false;
        }
        urge == Urge::Fit
            || self.incident.is_some()
            || self.with_window(now, |window| Review::is_worthwhile(window, load))
    }

    /// `requests` are those of the slot that ends at `now`.
    pub(super) fn look(&mut self, urge: Urge, requests: u32, now: u32) {
        let is_overruled = self.incident.as_ref().is_some_and(|account| account.is_overruled);
        if is_overruled || !now.is_multiple_of(self.seconds_between_looks(requests, now)) {
            return;
        }
        let load = requests as f32 / SLOT_S as f32;
        let review = self.wants_review(urge, load, now).then(|| self.review(now));
        if review.as_ref().is_some_and(|review| review.is_promising(load)) {
            self.alarm.stay_alert();
        }
        let review = review.filter(|review| review.botnets().next().is_some());
        let is_due = |account: &Account| {
            review.is_some()
                || account.looked == 0
                || account.unlooked >= LOOK_REQUESTS
                || now.abs_diff(account.looked) >= LOOK_S
        };
        let mut account = match self.incident.take() {
            Some(account) if is_due(&account) => account,
            Some(account) => return self.incident = Some(account),
            None if let Some(surge) = self.presumed_surge(review.as_ref(), now) => self.presume(surge, false, now),
            None => return,
        };
        if let Some(review) = review.as_ref().filter(|review| is_routine(review, &account, now)) {
            self.follow_botnets(&mut account, review, now);
            return self.incident = Some(account);
        }
        let before = (account.looked > 0).then_some(account.verdict);
        let Some(holds) = self.judge_cohorts(&mut account, review.as_ref(), now) else { return };
        if account.id == 0 {
            self.open(&mut account);
        }
        if before != Some(account.verdict) {
            self.announce(&account, now, false);
        }
        (account.looked, account.unlooked) = (now, 0);
        self.answer(&mut account, holds, review.as_ref(), now);
        self.incident = Some(account);
    }

    fn seconds_between_looks(&self, requests: u32, now: u32) -> u32 {
        let is_large = self.traffic.roster.len() > scripts::ROUTINE_CLIENTS && requests < OVERWHELMING_REQUESTS;
        if self.is_mostly_banned(requests, now) {
            let is_settled = self.cases.iter().all(|case| now >= case.first_ban + scripts::SETTLED_S);
            if is_settled { SETTLED_ROUTINE_S } else { ROUTINE_S }
        } else if is_large && self.follows_a_script() && !self.is_finishing {
            LARGE_ROUTINE_S
        } else {
            SLOT_S
        }
    }

    fn follows_a_script(&self) -> bool {
        self.cases.iter().any(|case| scripts::SIGNS.contains(&case.sign))
    }

    /// Whether banned clients sent nearly all of the excess of the last slot, so that there is little left to find.
    fn is_mostly_banned(&self, requests: u32, now: u32) -> bool {
        let Some(account) = self.incident.as_ref().filter(|_| !self.cases.is_empty()) else { return false };
        let slot = now.saturating_sub(SLOT_S);
        let banned: u64 = self.cases.iter().map(|case| case.after_ban.between(slot, slot)).sum();
        let excess = requests as f32 - account.surge.usual.unwrap_or(0.0) * SLOT_S as f32;
        banned as f32 >= MOSTLY_BANNED * excess.max(requests as f32 / 2.0)
    }

    /// What stands in for a surge when the load shows none: a script's arrival, or the start of a busy log.
    fn presumed_surge(&self, review: Option<&Review>, now: u32) -> Option<Surge> {
        let began = self.traffic.began?;
        let arrival = review.and_then(|review| review.botnets().map(|(_, group)| group.earliest_arrival).min());
        let is_cold = now < began + COLD_S && self.load.whole.rate(0, now) >= COLD_RATE;
        let is_due = arrival.is_some() || now <= began + COLD_KEEN_S || now.is_multiple_of(ROUTINE_S);
        let onset = if is_cold && is_due { began } else { arrival?.max(began) };
        let usual = self.load.whole.usual_before(onset);
        Some(Surge { scope: Scope::Whole, onset, usual, scale: 0 })
    }

    /// Runs stages 2 to 5, and brings `account` up to date. `None` if it was only presumed, and nothing bears it out.
    fn judge_cohorts(&mut self, account: &mut Account, review: Option<&Review>, now: u32) -> Option<Holds> {
        let (period, roster) = (account.period(), &self.traffic.roster);
        let Population { sorter, everyone, mut cohorts } =
            cohort::sort(&self.traffic, &account.calm, &period, self.suspected_botnet());
        if !account.has_surged && account.surge.usual.is_some() {
            cohorts.clear();
        }
        // What was seen stands: with a calm past that proxies carried it, and without one a visitor.
        let is_seen = account.sight == if account.calm.is_empty() { Sight::Clients } else { Sight::Proxies };
        if !is_seen {
            account.sight = carriers::sight(&everyone, &account.calm, &self.traffic, &period);
        }
        let background = Background {
            calm: &account.calm,
            sorter: &sorter,
            everyone: &everyone,
            period: &period,
            sight: account.sight,
            complete_since: self.traffic.complete_since,
            now,
        };
        let scripted = review.map_or(Vec::new(), |review| scripted_cohorts(review, roster, &period));
        let judge = |(cohort, group, script)| Judged::new(cohort, group, Evidence::gather(cohort, script, background));
        let all = scripted.iter().map(|(cohort, group, script)| (cohort, Some(*group), Some(*script)));
        let mut judged: Vec<Judged<'_>> =
            all.chain(cohorts.iter().map(|cohort| (cohort, None, None))).map(judge).collect();
        drop_needless(&mut judged);
        if account.id == 0 {
            account.surge.onset = borne_out(&judged, &everyone, &account.surge)?;
        }
        if judged.iter().any(|one| one.group.is_some()) && review.is_some_and(Review::is_sending) {
            self.note_high(account, now);
        }

        if now <= account.last_high + REVISE_S && is_settled(account.standing(), &judged, &mut account.dissent) {
            account.record(&judged, &self.traffic.names);
        } else {
            judged
                .retain(|one| account.cohorts.get(&one.told_as).is_some_and(|known| known.judgement == one.judgement));
        }
        account.note_carriers(&everyone);
        self.spared.note(&judged, account, &self.traffic.names);
        Some(
            Look { traffic: &self.traffic, cases: &self.cases, review, judged: &judged, sorter: &sorter, now }
                .choose(account),
        )
    }
}

/// Whether the review has found only botnets that are proved already, and the cohorts were looked at of late.
fn is_routine(review: &Review, account: &Account, now: u32) -> bool {
    let are_known = review.botnets().all(|(_, group)| group.botnet.is_some() && group.sign != Sign::Replay);
    are_known && account.sight == Sight::Clients && now.abs_diff(account.looked) < ROUTINE_S
}

fn scripted_cohorts<'a>(review: &Review, roster: &'a Roster, period: &Period) -> Vec<(Cohort<'a>, usize, Script)> {
    let cohort = |(place, group): (usize, &scripts::Group)| {
        let members = group.members.iter().filter_map(|&member| Member::new(review.sample[member], roster, period));
        let script = Script { sign: group.sign, size: group.dictionary_size, is_known: group.botnet.is_some() };
        (Cohort { kind: CohortKind::Scripted, members: members.collect() }, place, script)
    };
    review.botnets().map(cohort).collect()
}

/// The onset of a `presumed` surge, if the cohorts show that there is one.
fn borne_out(judged: &[Judged<'_>], everyone: &[Member<'_>], presumed: &Surge) -> Option<u32> {
    let held = || judged.iter().filter(|one| one.has_earned(Earned::Rules));
    let has_script = held().any(|one| one.group.is_some());
    if presumed.usual.is_some() {
        return has_script.then_some(presumed.onset);
    }
    // With no calm to compare, visits of one page and its parts are what any busy site shows.
    let is_telling = |one: &&Judged<'_>| one.evidence.presence != Presence::ComeOnce || !one.evidence.loads_pages;
    let load: f32 = held().filter(is_telling).map(|one| one.cohort.rate()).sum();
    let onset = held().map(|one| one.cohort.arrival(cohort::FIRST_SHARE)).min();
    onset.filter(|_| has_script || load >= COLD_SHARE * cohort::rate(everyone))
}
