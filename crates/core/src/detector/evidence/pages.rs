//! A browser fetches a page's assets at once, and people share their interests.

use super::{Finding, Subject};
use crate::detector::cohort::shape;

pub fn find(&Subject { cohort, background, .. }: &Subject<'_>) -> Option<Finding> {
    let tuning = &background.tuning.shape;
    (shape::load_pages(&cohort.members, tuning) && shape::is_shared(cohort.trails(), tuning))
        .then_some(Finding::LoadsPages)
}
