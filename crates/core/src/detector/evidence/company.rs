//! One fast client may be a sync client, a backup or a download. Several at once are a flood.

use super::{Finding, Subject};
use crate::detector::cohort::pace::{keeps_up, repeats_last_request};
use crate::detector::terms::CohortKind;

pub fn find(&Subject { cohort, background, .. }: &Subject<'_>) -> Option<Finding> {
    let tuning = &background.tuning.pace;
    let records = cohort.members.iter().map(|member| member.record).filter(|_| cohort.kind == CohortKind::Fast);
    let fast: Vec<_> = records.filter(|record| keeps_up(record, tuning)).take(tuning.company).collect();
    let is_lone = (1..tuning.company).contains(&fast.len());
    is_lone
        .then(|| if fast.iter().all(|record| repeats_last_request(record)) { Finding::Insists } else { Finding::Alone })
}
