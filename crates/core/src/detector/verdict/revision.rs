//! Keeps one odd look from turning a verdict over.

use super::{Earned, Judged, Judgement};
use crate::detector::told::{CohortKind, Verdict};

/// Looks in a row that must disagree before a crowd is doubted, and before those that are held are let go.
const LOOKS_TO_DOUBT: u8 = 6;
const LOOKS_TO_CLEAR: u8 = 3;

/// Whether the `latest` judgements are to be acted on.
///
/// `standing` is the gravest judgement in force, and `dissent` counts the looks in a row that have disagreed with it.
pub fn is_settled(standing: Option<Judgement>, latest: &[Judged<'_>], dissent: &mut u8) -> bool {
    let is_crowd = latest.iter().all(|one| one.judgement.verdict == Verdict::Crowd);
    // A pace or a script is no passing look.
    let is_urgent = latest.iter().any(|one| matches!(one.cohort.kind, CohortKind::Fast | CohortKind::Scripted));
    let needed = match standing {
        _ if latest.is_empty() || is_urgent => 0,
        Some(Judgement { verdict: Verdict::Crowd, .. }) if !is_crowd => LOOKS_TO_DOUBT,
        Some(Judgement { verdict: Verdict::Doubt, earned }) if is_crowd && earned > Earned::Nothing => LOOKS_TO_CLEAR,
        _ => 0,
    };
    *dissent = if dissent.saturating_add(1) < needed { *dissent + 1 } else { 0 };
    *dissent == 0
}
