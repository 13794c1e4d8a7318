//! One look at the traffic: cohorts, evidence and verdicts, and then the answers that they earn.

use std::collections::BTreeMap;

use super::hold::Holds;
use crate::detector::account::swarm;
use crate::detector::cohort::{self, Cohort, Member, Period, Population};
use crate::detector::evidence::{Background, Evidence, Presence, Script, Sight, carriers};
use crate::detector::scripts::{self, Review, Window};
use crate::detector::surge::Surge;
use crate::detector::told::{CohortKind, Doubt, Sign, Spared, Verdict};
use crate::detector::traffic::{Roster, Scope};
use crate::detector::verdict::{Earned, Judgement, judge};
use crate::detector::{Account, Detector};

/// An incident is looked at after this many requests, or after this many seconds with any.
const LOOK_REQUESTS: u64 = 100;
const LOOK_S: u32 = 60;
/// Verdicts are revised for this many seconds after the load was last high. By then its last members have been watched.
const REVISE_S: u32 = 210;
/// For this many seconds, a log with this many requests a second may have begun in mid-attack.
const COLD_S: u32 = 360;
const COLD_RATE: f32 = 10.0;
/// It did if cohorts that have earned an answer send this share of its load.
const COLD_SHARE: f32 = 0.65;
const MAX_CARRIERS: usize = 1000;

/// A cohort, and what is made of it.
pub struct Judged<'a> {
    pub cohort: &'a Cohort<'a>,
    /// Its place among the review's groups, if it follows a script.
    pub group: Option<usize>,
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
        Some(Surge { scope: Scope::Whole, hosts: Vec::new(), onset, usual, scale: 0 })
    }

    /// Runs stages 2 to 5, and brings `account` up to date. `None` if it was only presumed, and nothing bears it out.
    fn judge_cohorts(&mut self, account: &mut Account, review: Option<&Review>, now: u32) -> Option<Holds> {
        let (period, roster) = (account.period(), &self.traffic.roster);
        let Population { sorter, everyone, mut cohorts } = cohort::sort(roster, &account.calm, &period);
        if !account.has_surged && account.surge.usual.is_some() {
            cohorts.clear();
        }
        if account.sight == Sight::Unknown || (account.sight == Sight::Clients) != account.calm.is_empty() {
            account.sight = carriers::sight(&everyone, &account.calm, roster, &period);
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
            Judged { cohort, group, judgement: judge(&evidence), evidence }
        };
        let all = scripted.iter().map(|(cohort, group, script)| (cohort, Some(*group), Some(*script)));
        let mut judged: Vec<Judged<'_>> =
            all.chain(cohorts.iter().map(|cohort| (cohort, None, None))).map(judge).collect();
        if std::env::var_os("BBDEBUG").is_some() {
            eprintln!("t={} {:?} {:?} calm {}", now % 100000, period, account.sight, account.calm.requests());
            for j in &judged {
                eprintln!(
                    "   {:?} n={} rate={:.1} {:?} {:?} {:?} medley {} spread {:.1}",
                    j.cohort.kind,
                    j.cohort.members.len(),
                    j.cohort.rate(),
                    j.judgement,
                    j.evidence.presence,
                    j.evidence.findings(),
                    j.evidence.is_even_medley,
                    cohort::mix::spread(j.cohort.members.iter().map(|m| m.events))
                );
            }
        }
        drop_needless(&mut judged);
        if account.id == 0 && !is_borne_out(&judged, &everyone, account) {
            return None;
        }

        if judged.iter().any(|one| one.group.is_some()) {
            self.note_high(account, now);
        }
        let may_revise = now <= account.last_high + REVISE_S;
        judged.retain(|one| {
            may_revise || account.cohorts.get(&one.cohort.kind).is_some_and(|known| known.judgement == one.judgement)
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

/// A script's group is part of some other cohort, and is kept only if it earns more than that does.
fn drop_needless(judged: &mut Vec<Judged<'_>>) {
    let is_widely_held = judged.iter().any(|one| one.group.is_none() && one.judgement.earned >= Earned::Suspects);
    let is_widely_judged = judged.iter().any(|one| one.group.is_none());
    judged.retain(|one| match one.evidence.script {
        None => true,
        Some(_) if one.judgement.earned == Earned::Bans => true,
        Some(script) if script.sign == Sign::Replay => one.judgement.earned > Earned::Nothing,
        Some(_) => {
            one.judgement.earned > Earned::Nothing
                && !is_widely_held
                && (!is_widely_judged || one.evidence.is_surely_staying)
        }
    });
}

fn is_borne_out(judged: &[Judged<'_>], everyone: &[Member<'_>], account: &Account) -> bool {
    let held = || judged.iter().filter(|one| one.judgement.earned > Earned::Nothing);
    let load: f32 = held().map(|one| one.cohort.rate()).sum();
    held().any(|one| one.group.is_some())
        || (account.surge.usual.is_none() && load >= COLD_SHARE * cohort::rate(everyone))
}

/// Writes the judgements into `account`. An attack stays one, whatever is left when its bots are gone.
fn record(account: &mut Account, judged: &[Judged<'_>], names: &crate::detector::traffic::Names) {
    let mut by_kind = BTreeMap::<CohortKind, Vec<&Judged<'_>>>::new();
    judged.iter().for_each(|one| by_kind.entry(one.cohort.kind).or_default().push(one));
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
        let gravest = alike.iter().max_by_key(|one| (one.judgement.earned, one.cohort.members.len()));
        let is_news =
            |one: &&&Judged<'_>| known.judgement.verdict != Verdict::Attack || one.judgement.verdict == Verdict::Attack;
        if let Some(one) = gravest.filter(is_news) {
            (known.judgement, known.findings) = (one.judgement, one.evidence.findings());
        }
        known.describe(&alike.iter().flat_map(|one| &one.cohort.members).collect::<Vec<_>>(), names);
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
    let known = account.cohorts.get(&one.cohort.kind).cloned().unwrap_or_default();
    let is_on_timer = scripts::waits_at_random(one.cohort.members.iter().map(|member| member.events)) == Ok(false);
    Doubt {
        onset: account.surge.onset.into(),
        clients: known.clients,
        rate: one.cohort.rate().into(),
        reason: if is_on_timer { Spared::OnTimer } else { Spared::CouldBeHonest },
        targets: known.targets.into_iter().take(3).map(|(name, _)| name).collect(),
    }
}
