//! When a release comes out, many machines fetch the same files as fast as they can. Each is done when it has them all.

use super::{Finding, Subject};
use crate::detector::cohort::Member;
use crate::detector::cohort::pace::{is_at_a_job, is_fast};

/// Such machines need not be a fast cohort: where their lists overlap, they seem to have favourites, as an office has.
pub fn find(&Subject { cohort, background, .. }: &Subject<'_>) -> Option<Finding> {
    let tuning = &background.tuning.pace;
    let fast: Vec<&Member<'_>> = cohort.members.iter().filter(|member| is_fast(member.record, tuning)).collect();
    let at_a_job = fast.iter().filter(|member| is_at_a_job(member.record, tuning)).count();
    let send_most = fast.iter().map(|member| member.rate).sum::<f32>() > cohort.rate() / 2.0;
    (send_most && cohort.script.is_none() && 2 * at_a_job >= fast.len()).then_some(Finding::OnceEach)
}
