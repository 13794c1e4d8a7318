//! When a release comes out, many machines fetch the same files as fast as they can. Each is done when it has them all.

use super::{Finding, Subject};
use crate::detector::cohort::pace::is_at_a_job;
use crate::detector::terms::CohortKind;

pub fn find(&Subject { cohort, background, .. }: &Subject<'_>) -> Option<Finding> {
    let at_a_job = cohort.members.iter().filter(|member| is_at_a_job(member.record, &background.tuning.pace));
    (cohort.kind == CohortKind::Fast && 2 * at_a_job.count() >= cohort.members.len()).then_some(Finding::OnceEach)
}
