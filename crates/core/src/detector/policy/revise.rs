//! Brings the belief about an incident up to date.

use super::input::{Action, Belief, Findings, Judged, Judgement};
use crate::detector::evidence::{self, Finding};
use crate::detector::terms::{CohortKind, Verdict};
use crate::detector::tuning::{self, Tuning};

/// Whether the latest judgements are to be acted on. One odd look must not make a crowd doubted, or let suspects go.
/// A pace, a script or a hundred ignored challenges are not found by chance, so they count at once.
pub fn is_settled(belief: &mut Belief, judged: &[Judged], findings: &Findings, tuning: &tuning::Policy) -> bool {
    let is_crowd = judged.iter().all(|one| one.judgement.verdict == Verdict::Crowd);
    let is_urgent = |one: &Judged| {
        let cohort = &findings.cohorts[one.place];
        matches!(cohort.kind, CohortKind::Fast | CohortKind::Scripted) || cohort.has(Finding::IgnoreChallenges)
    };
    let looks = match belief.overall() {
        _ if judged.is_empty() || judged.iter().any(is_urgent) => 0,
        Some(Judgement { verdict: Verdict::Crowd, .. }) if !is_crowd => tuning.looks_to_doubt,
        Some(Judgement { verdict: Verdict::Doubt, action }) if is_crowd && action > Action::Nothing => {
            tuning.looks_to_clear
        }
        _ => 0,
    };
    belief.dissent = if belief.dissent.saturating_add(1) < looks { belief.dissent + 1 } else { 0 };
    belief.dissent == 0
}

/// Writes the judgements in. An attack stays one, whatever is left when its bots are gone.
pub fn adopt(belief: &mut Belief, judged: &[Judged], findings: &Findings, tuning: &Tuning) {
    // A light rise in which nobody stands out is a quiet site's morning.
    let is_nobodys = belief.cohorts.is_empty() && findings.rate < tuning.presence.light_rate;
    let gravest = judged.iter().map(|one| one.judgement.verdict).max();
    let Some(gravest) = gravest.or(is_nobodys.then_some(Verdict::Crowd)) else { return };
    if judged.iter().any(|one| one.reported_as != findings.cohorts[one.place].kind) {
        belief.cohorts.remove(&CohortKind::Unusual);
    }
    // A cohort that is gone before anything was done about it was an early view of another.
    belief.cohorts.retain(|&kind, (known, _)| {
        let is_present = judged.iter().any(|one| one.reported_as == kind);
        is_present || known.action > Action::Nothing || known.verdict == Verdict::Crowd
    });
    for kind in judged.iter().map(|one| one.reported_as) {
        let weight = |one: &&Judged| (one.judgement.action, one.group.is_some(), findings.cohorts[one.place].sampled);
        let Some(one) = judged.iter().filter(|one| one.reported_as == kind).max_by_key(weight) else { continue };
        let was_attack = belief.judgement(kind).is_some_and(|known| known.verdict == Verdict::Attack);
        if !was_attack || one.judgement.verdict == Verdict::Attack {
            let reasons = evidence::worth_reporting(&findings.cohorts[one.place].found, one.group.is_some());
            belief.cohorts.insert(kind, (one.judgement, reasons));
        }
    }
    if belief.verdict != Verdict::Attack {
        belief.verdict = if belief.has_scrapers { gravest.max(Verdict::Doubt) } else { gravest };
    }
    if belief.verdict == Verdict::Crowd {
        belief.cohorts.retain(|_, (known, _)| known.verdict == Verdict::Crowd);
    }
}
