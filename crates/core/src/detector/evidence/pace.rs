//! A heavy page or a map makes a browser fast, but only for moments. A flood keeps its pace up.

use super::{Finding, Subject};
use crate::detector::cohort::pace::keeps_up;
use crate::detector::terms::CohortKind;
use crate::detector::traffic::ClientRecord;

/// The typical member's pace, if most of the members that have had the time kept it up.
pub fn find(&Subject { cohort, background, .. }: &Subject<'_>) -> Option<Finding> {
    let tuning = &background.tuning.pace;
    let records = || cohort.members.iter().map(|member| member.record).filter(|_| cohort.kind == CohortKind::Fast);
    let as_logged = |record: &ClientRecord| f64::from(record.per_minute() * record.lines_per_request());
    let mut paces: Vec<f64> = records().filter(|record| keeps_up(record, tuning)).map(as_logged).collect();
    let had_time =
        records().filter(|record| record.pace.stretches > tuning.sprints || keeps_up(record, tuning)).count();
    paces.sort_unstable_by(f64::total_cmp);
    let &per_minute = paces.get(paces.len() / 2)?;
    (2 * paces.len() >= had_time).then_some(Finding::Pace { per_minute })
}
