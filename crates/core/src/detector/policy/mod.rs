//! Stage 4. What do we believe, and what is to be done? This is the only place that decides.
//!
//! [`decide`] is a pure function. Every ban, suspicion and rule is one of its measures, or comes from a [`Conduct`] or
//! from [`senders`].
//! `bans.rs` has every way to a ban.

mod bans;
mod input;
mod judge;
mod revise;
pub mod senders;
#[cfg(test)]
mod tests;

use super::cohort::Addresses;
use super::evidence::Finding;
use super::terms::{CohortKind, Verdict};
use super::tuning::Tuning;
pub use bans::{BanCause, Conduct};
pub use input::{Action, Belief, CohortFindings, Findings, Judged, Judgement};

/// Rules are sought at most once in this many seconds, since that is costly.
const SEEK_S: u32 = 30;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Measure {
    /// Let the suspects go, and lift the rules.
    Release,
    Ban(BanCause),
    /// Suspect the sure members of a script's group.
    SuspectScript {
        group: usize,
    },
    /// Suspect the members that can be named of the cohort at this place in the findings.
    SuspectCohort {
        place: usize,
    },
    /// Give rules for the requests that are not held: those of these cohorts, or with `None` anyone's.
    Rules {
        among: Option<Vec<CohortKind>>,
    },
}

pub struct Ruling {
    pub belief: Belief,
    pub measures: Vec<Measure>,
    /// The judgements that the measures rest on, and whether they were written into the belief.
    pub judged: Vec<Judged>,
    pub is_revised: bool,
    /// A script shows that the incident goes on, whatever the load.
    pub goes_on: bool,
    /// When a presumed incident began, if the log has no usual load to show that.
    pub onset: Option<u32>,
}

/// `None` if the incident was only presumed, and the findings do not show one.
pub fn decide(findings: &Findings, before: &Belief, tuning: &Tuning) -> Option<Ruling> {
    let mut judged = judge::judge_all(findings, tuning);
    let mut belief = Belief { addresses: findings.addresses, ..before.clone() };
    if findings.is_partial {
        let measures = bans::ban_causes(&judged, findings, &belief).into_iter().map(Measure::Ban).collect();
        return Some(Ruling { belief, measures, judged, is_revised: false, goes_on: false, onset: None });
    }
    if findings.is_presumed && !shows_an_incident(&judged, findings, tuning) {
        return None;
    }
    let arrivals = earning(&judged, Action::Rule).map(|one| findings.cohorts[one.place].arrival);
    let onset = arrivals.min().filter(|_| findings.is_presumed && !findings.has_usual_load);
    let goes_on = findings.scripts_are_active && judged.iter().any(|one| one.group.is_some());

    let is_recent = goes_on || findings.now <= findings.last_high + tuning.policy.revise_s;
    let is_revised = is_recent && revise::is_settled(&mut belief, &judged, findings, &tuning.policy);
    if is_revised {
        revise::adopt(&mut belief, &judged, findings, tuning);
    } else {
        judged.retain(|one| belief.judgement(one.reported_as) == Some(one.judgement));
    }

    if findings.may_have_scraper {
        belief.verdict = belief.verdict.max(Verdict::Doubt);
    }

    let mut measures = Vec::from_iter((belief.verdict == Verdict::Crowd).then_some(Measure::Release));
    measures.extend(bans::ban_causes(&judged, findings, &belief).into_iter().map(Measure::Ban));
    let open = not_being_banned(&judged, findings, tuning);
    measures.extend(suspicions(&judged, &open, findings));
    measures.extend(rules(&open, findings, goes_on, &mut belief, tuning));
    Some(Ruling { belief, measures, judged, is_revised, goes_on, onset })
}

fn earning(judged: &[Judged], least: Action) -> impl Iterator<Item = &Judged> {
    judged.iter().filter(move |one| one.judgement.action >= least)
}

fn shows_an_incident(judged: &[Judged], findings: &Findings, tuning: &Tuning) -> bool {
    let doubted = || earning(judged, Action::Rule).map(|one| &findings.cohorts[one.place]);
    // With no calm to compare, visits of one page and its assets are what any busy site shows.
    let is_telling = |cohort: &&CohortFindings| !(cohort.has(Finding::ComeOnce) && cohort.has(Finding::LoadsPages));
    let rate: f32 = doubted().filter(is_telling).map(|cohort| cohort.rate).sum();
    let is_most_of_the_load = (doubted().next().is_some() && rate >= tuning.policy.cold_start_share * findings.rate)
        || doubted().any(|cohort| cohort.kind == CohortKind::Fast);
    doubted().any(|cohort| cohort.script.is_some()) || (is_most_of_the_load && !findings.has_usual_load)
}

/// Bans name a botnet's members more surely, and would leave only the visitors among its suspects. So they go first.
fn not_being_banned(judged: &[Judged], findings: &Findings, tuning: &Tuning) -> Vec<Judged> {
    let is_banning = earning(judged, Action::Ban).any(|one| one.group.is_some())
        && findings.first_ban.is_none_or(|first| findings.now < first + tuning.policy.banning_s);
    judged.iter().filter(|one| !(is_banning && one.reported_as == CohortKind::Scripted)).copied().collect()
}

fn suspicions(judged: &[Judged], open: &[Judged], findings: &Findings) -> Vec<Measure> {
    // The operator wants them banned, which must wait until the addresses are known to be those of clients.
    if findings.bans_suspects && findings.addresses != Addresses::OfClients {
        return Vec::new();
    }
    let groups = judged.iter().filter(|one| one.judgement.action == Action::Suspect).filter_map(|one| one.group);
    let cohorts = earning(open, Action::Suspect).filter(|one| one.group.is_none());
    let of_scripts = groups.map(|group| Measure::SuspectScript { group });
    of_scripts.chain(cohorts.map(|one| Measure::SuspectCohort { place: one.place })).collect()
}

fn rules(open: &[Judged], findings: &Findings, goes_on: bool, belief: &mut Belief, tuning: &Tuning) -> Option<Measure> {
    if !findings.has_held {
        let has_nobody_to_name = earning(open, Action::Rule)
            .any(|one| one.judgement.action == Action::Rule || findings.cohorts[one.place].has(Finding::ComeOnce));
        belief.seek_rules_at = findings.now + if has_nobody_to_name { 0 } else { tuning.policy.naming_s };
    }
    let matters = goes_on || findings.last_high == findings.now || findings.requests >= tuning.policy.worth_a_rule;
    if findings.now < belief.seek_rules_at || !matters || earning(open, Action::Rule).next().is_none() {
        return None;
    }
    belief.seek_rules_at = findings.now + SEEK_S;
    let kinds = belief.cohorts.iter().filter(|(_, (known, _))| known.action >= Action::Rule).map(|(&kind, _)| kind);
    // Behind proxies, an address's cohort says nothing of one request.
    Some(Measure::Rules { among: (findings.addresses != Addresses::OfProxies).then(|| kinds.collect()) })
}
