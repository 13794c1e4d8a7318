//! The judgement on one cohort.
//!
//! A suspicion or a rule costs a person a second at a challenge, so it needs only that nothing speaks for people.

use super::bans::is_certain;
use super::input::{Action, CohortFindings, Findings, Judged, Judgement};
use crate::detector::cohort::Addresses;
use crate::detector::evidence::{Finding, Leaning};
use crate::detector::terms::{CohortKind, Sign, Verdict};
use crate::detector::tuning::Tuning;

/// A script's group is part of a wider cohort too. Of the two, the one that says more is kept.
pub fn judge_all(findings: &Findings, tuning: &Tuning) -> Vec<Judged> {
    let has_wider_cohorts = findings.cohorts.iter().any(|cohort| cohort.script.is_none());
    let judge = |(place, cohort): (usize, &CohortFindings)| {
        let (judgement, group) = (judge(cohort, findings, tuning), cohort.script.map(|script| script.group));
        // A group was picked for sending much, so its members seem to stay even when they are part of a crowd.
        let says_more = judgement.action >= Action::Rule && (is_unlike_people(cohort, tuning) || !has_wider_cohorts);
        let is_kept = group.is_none() || judgement.action == Action::Ban || says_more;
        is_kept.then_some(Judged { place, group, reported_as: cohort.kind, judgement })
    };
    let mut judged: Vec<Judged> = findings.cohorts.iter().enumerate().filter_map(judge).collect();

    let kept: Vec<usize> = judged.iter().filter_map(|one| one.group).collect();
    for one in judged.iter_mut().filter(|one| one.reported_as == CohortKind::Unusual) {
        let cohort = &findings.cohorts[one.place];
        let scripted = cohort.also_scripted.iter().filter(|(groups, _)| groups.iter().any(|one| kept.contains(one)));
        if scripted.map(|(_, rate)| rate).sum::<f32>() > cohort.rate / 2.0 {
            one.reported_as = CohortKind::Scripted;
        }
    }
    judged
}

fn judge(cohort: &CohortFindings, findings: &Findings, tuning: &Tuning) -> Judgement {
    // Whatever else they have in common with people, they have no person's browser.
    let ignore_challenges = cohort.has(Finding::IgnoreChallenges);
    let are_people = cohort.found.iter().any(|finding| finding.leaning() == Leaning::People) && !ignore_challenges;
    // With no calm past, the few of a swarm's cohort who come back are the visitors that were sorted in with it.
    let naming = if cohort.has(Finding::ComeOnce) && !findings.has_calm { Action::Rule } else { Action::Suspect };
    let is_certain = is_certain(cohort, tuning) && !may_be_part_of_a_crowd(cohort, findings, tuning);
    let is_fast = cohort.kind == CohortKind::Fast;
    let (verdict, action) = match findings.addresses {
        _ if are_people && (cohort.has(Finding::UsualMix) || cohort.has(Finding::Favourites)) => {
            (Verdict::Crowd, Action::Nothing)
        }
        // What an address does is the sum of many clients, so nothing is certain and nobody can be named.
        Addresses::OfProxies => (Verdict::Doubt, Action::Rule),
        // A CDN's addresses are fast too. Which these are shows within half a minute.
        Addresses::Unknown if is_fast => (Verdict::Doubt, Action::Rule),
        Addresses::OfClients if is_certain => (Verdict::Attack, Action::Ban),
        _ if is_certain || is_unlike_people(cohort, tuning) => (Verdict::Doubt, Action::Suspect),
        _ if ignore_challenges => (Verdict::Doubt, naming),
        // A limit would break their work, which is worth it only if the site suffers.
        _ if cohort.has(Finding::OnceEach) && !findings.is_distressed => (Verdict::Doubt, Action::Nothing),
        _ if are_people || cohort.has(Finding::Brief) => (Verdict::Crowd, Action::Nothing),
        _ if cohort.has(Finding::TooEarly) && !is_fast => (Verdict::Doubt, Action::Nothing),
        _ => (Verdict::Doubt, naming),
    };
    Judgement { verdict, action }
}

/// In a large crowd, some addresses happen to ask for nothing but the site's few favourites. Where each carries many
/// people's visits, their requests have no order either, and so look like picks from a short list.
fn may_be_part_of_a_crowd(cohort: &CohortFindings, findings: &Findings, tuning: &Tuning) -> bool {
    let is_larger_crowd = |other: &CohortFindings| other.has(Finding::UsualMix) && other.rate > cohort.rate;
    cohort.script.is_some_and(|script| !script.is_known && script.size <= tuning.policy.favourite_targets)
        && findings.cohorts.iter().any(is_larger_crowd)
}

/// Whether the cohort's script earns suspicion even if its members leave, as bots can.
fn is_unlike_people(cohort: &CohortFindings, tuning: &Tuning) -> bool {
    cohort.script.is_some_and(|script| {
        let is_large_list = script.size >= tuning.policy.app_targets && script.is_even;
        script.sign == Sign::Replay || (is_large_list && !cohort.has(Finding::TooEarly))
    })
}
