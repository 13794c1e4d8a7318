//! One look at the traffic: cohorts, evidence and verdicts, and then the answers that they earn.

use std::collections::BTreeMap;

use ahash::AHashSet;

use super::hold::Holds;
use crate::Client;
use crate::detector::account::swarm;
use crate::detector::cohort::{self, Cohort, Member, Period, Population};
use crate::detector::evidence::{Background, Evidence, Presence, Script, Sight, carriers};
use crate::detector::scripts::{self, Review, Window};
use crate::detector::surge::Surge;
use crate::detector::told::{CohortKind, Doubt, Spared, Verdict};
use crate::detector::traffic::{Roster, Scope};
use crate::detector::verdict::{Earned, Judgement, is_settled, is_telling, judge};
use crate::detector::{Account, Detector};

/// An incident is looked at after this many requests, or after this many seconds with any.
const LOOK_REQUESTS: u64 = 100;
const LOOK_S: u32 = 60;
/// Verdicts are revised for this many seconds after the load was last high. By then its last members have been watched.
const REVISE_S: u32 = 210;
/// For this many seconds, a log with this many requests a second may have begun in mid-attack.
const COLD_S: u32 = 360;
const COLD_RATE: f32 = 15.0;
/// It did if cohorts that have earned an answer send this share of its load.
const COLD_SHARE: f32 = 0.7;
const MAX_CARRIERS: usize = 1000;

/// A cohort, and what is made of it.
pub struct Judged<'a> {
    pub cohort: &'a Cohort<'a>,
    /// Its place among the review's groups, if it follows a script.
    pub group: Option<usize>,
    /// The kind under which the incident tells of it.
    pub told_as: CohortKind,
    pub evidence: Evidence,
    pub judgement: Judgement,
}

impl Detector {
    pub(super) fn review(&self, now: u32) -> Review {
        let botnets = self.cases.iter().map(|case| case.known()).collect::<Vec<_>>();
        let traffic = &self.traffic;
        Review::new(Window {
            now,
            began: traffic.began.unwrap_or(now),
            roster: &traffic.roster,
            past: &traffic.past,
            botnets: &botnets,
        })
    }

    pub(super) fn look(&mut self, is_alarmed: bool, now: u32) {
        let is_followed = self.cases.iter().any(|case| scripts::SIGNS.contains(&case.sign));
        let review =
            (is_followed || (is_alarmed && scripts::are_possible(&self.traffic.roster, now))).then(|| self.review(now));
        if review.as_ref().is_some_and(Review::is_promising) {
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

    /// What stands in for a surge when the load shows none: a script's arrival, or the start of a busy log.
    fn presumed_surge(&self, review: Option<&Review>, now: u32) -> Option<Surge> {
        let began = self.traffic.began?;
        let arrival = review.and_then(|review| review.botnets().map(|(_, group)| group.earliest_arrival).min());
        let is_cold = now < began + COLD_S && self.load.whole.rate(0, now) >= COLD_RATE;
        let onset = if is_cold { began } else { arrival?.max(began) };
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
        let judge = |(cohort, group, script)| {
            let evidence = Evidence::gather(cohort, script, background);
            Judged { cohort, group, told_as: evidence.kind, judgement: judge(&evidence), evidence }
        };
        let all = scripted.iter().map(|(cohort, group, script)| (cohort, Some(*group), Some(*script)));
        let mut judged: Vec<Judged<'_>> =
            all.chain(cohorts.iter().map(|cohort| (cohort, None, None))).map(judge).collect();
        drop_needless(&mut judged);
        if account.id == 0 && !is_borne_out(&judged, &everyone, account) {
            return None;
        }

        if account.id == 0 && account.surge.usual.is_none() {
            let held = judged.iter().filter(|one| one.judgement.earned > Earned::Nothing);
            account.surge.onset =
                held.map(|one| one.cohort.arrival(cohort::FIRST_SHARE)).min().unwrap_or(account.surge.onset);
        }
        if judged.iter().any(|one| one.group.is_some()) && review.is_some_and(Review::is_sending) {
            self.note_high(account, now);
        }
        let latest: Vec<_> = judged.iter().map(|one| (one.cohort.kind, one.judgement)).collect();
        let may_revise =
            now <= account.last_high + REVISE_S && is_settled(account.standing(), &latest, &mut account.dissent);
        judged.retain(|one| {
            may_revise || account.cohorts.get(&one.told_as).is_some_and(|known| known.judgement == one.judgement)
        });
        if may_revise {
            record(account, &judged, &self.traffic.names);
        }
        if account.sight == Sight::Proxies {
            let mut busiest: Vec<&Member<'_>> = everyone.iter().collect();
            busiest.sort_by(|a, b| b.rate.total_cmp(&a.rate));
            account.carriers = busiest.iter().take(MAX_CARRIERS).map(|member| member.client.clone()).collect();
        } else {
            account.carriers.clear();
        }
        for one in judged
            .iter()
            .filter(|one| one.judgement.verdict == Verdict::Doubt && one.judgement.earned > Earned::Nothing)
        {
            if one.evidence.presence == Presence::ComeOnce {
                let swarm = swarm::describe(&one.cohort.members, account, &self.traffic.names);
                self.swarm.note(swarm);
            } else if self.doubt.as_ref().is_none_or(|doubt| doubt.rate < one.cohort.rate().into()) {
                self.doubt = Some(doubt(one, account));
            }
        }
        Some(self.choose_holds(account, &judged, &sorter, review, now))
    }
}

fn scripted_cohorts<'a>(review: &Review, roster: &'a Roster, period: &Period) -> Vec<(Cohort<'a>, usize, Script)> {
    let cohort = |(place, group): (usize, &scripts::Group)| {
        let members = group.members.iter().filter_map(|&member| Member::new(review.sample[member], roster, period));
        let script = Script { sign: group.sign, size: group.dictionary_size, is_known: group.botnet.is_some() };
        (Cohort { kind: CohortKind::Scripted, members: members.collect() }, place, script)
    };
    review.botnets().map(cohort).collect()
}

/// A script's group is part of a wider cohort too. Of the two, the one that says more is kept.
fn drop_needless(judged: &mut Vec<Judged<'_>>) {
    let is_held = |one: &Judged<'_>| one.judgement.earned > Earned::Nothing;
    let is_widely_judged = judged.iter().any(|one| one.group.is_none());
    // A group was picked for sending much, so its members seem to stay even when they are part of a crowd.
    judged.retain(|one| match one.evidence.script {
        None => true,
        Some(_) if one.judgement.earned == Earned::Bans => true,
        Some(script) if is_telling(script, &one.evidence) => is_held(one),
        Some(_) => is_held(one) && !is_widely_judged,
    });
    let scripted = judged.iter().filter(|one| one.group.is_some()).flat_map(|one| &one.cohort.members);
    let scripted: AHashSet<&Client> = scripted.map(|member| member.client).collect();
    for one in judged.iter_mut().filter(|one| one.cohort.kind == CohortKind::Unusual) {
        let shared: f32 =
            one.cohort.members.iter().filter(|member| scripted.contains(member.client)).map(|member| member.rate).sum();
        if shared > one.cohort.rate() / 2.0 {
            one.told_as = CohortKind::Scripted;
        }
    }
}

fn is_borne_out(judged: &[Judged<'_>], everyone: &[Member<'_>], account: &Account) -> bool {
    let held = || judged.iter().filter(|one| one.judgement.earned > Earned::Nothing);
    // With no calm to compare, visits of one page and its parts are what any busy site shows.
    let is_telling = |one: &&Judged<'_>| one.evidence.presence != Presence::ComeOnce || !one.evidence.loads_pages;
    let load: f32 = held().filter(is_telling).map(|one| one.cohort.rate()).sum();
    held().any(|one| one.group.is_some())
        || (account.surge.usual.is_none() && load >= COLD_SHARE * cohort::rate(everyone))
}

/// Writes the judgements into `account`. An attack stays one, whatever is left when its bots are gone.
fn record(account: &mut Account, judged: &[Judged<'_>], names: &crate::detector::traffic::Names) {
    let mut by_kind = BTreeMap::<CohortKind, Vec<&Judged<'_>>>::new();
    judged.iter().for_each(|one| by_kind.entry(one.told_as).or_default().push(one));
    if judged.iter().any(|one| one.told_as != one.cohort.kind) {
        account.cohorts.remove(&CohortKind::Unusual);
    }
    // A cohort that is gone before anything was done about it was a passing look of another.
    if !judged.is_empty() {
        account.cohorts.retain(|kind, known| {
            by_kind.contains_key(kind)
                || known.judgement.earned > Earned::Nothing
                || known.judgement.verdict == Verdict::Crowd
        });
    }
    for (kind, alike) in &by_kind {
        let known = account.cohorts.entry(*kind).or_default();
        let gravest =
            alike.iter().max_by_key(|one| (one.judgement.earned, one.group.is_some(), one.cohort.members.len()));
        let is_news =
            |one: &&&Judged<'_>| known.judgement.verdict != Verdict::Attack || one.judgement.verdict == Verdict::Attack;
        if let Some(one) = gravest.filter(is_news) {
            (known.judgement, known.findings) = (one.judgement, one.evidence.findings());
        }
        let parts = alike.iter().filter(|one| one.cohort.kind == *kind);
        known.describe(&parts.flat_map(|one| &one.cohort.members).collect::<Vec<_>>(), names);
    }
    let present = judged.iter().map(|one| one.judgement.verdict).max();
    if account.verdict != Verdict::Attack {
        account.verdict = present.unwrap_or(account.verdict);
    }
    if account.verdict == Verdict::Crowd {
        account.cohorts.retain(|_, known| known.judgement.verdict == Verdict::Crowd);
    }
}

fn doubt(one: &Judged<'_>, account: &Account) -> Doubt {
    let known = account.cohorts.get(&one.told_as).cloned().unwrap_or_default();
    let is_on_timer = scripts::waits_at_random(one.cohort.members.iter().map(|member| member.events)) == Ok(false);
    Doubt {
        onset: account.surge.onset.into(),
        clients: known.clients,
        rate: one.cohort.rate().into(),
        reason: if is_on_timer { Spared::OnTimer } else { Spared::CouldBeHonest },
        targets: known.targets.into_iter().take(3).map(|(name, _)| name).collect(),
    }
}
