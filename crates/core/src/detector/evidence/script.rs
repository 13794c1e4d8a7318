//! People do not follow a script.

use super::{Finding, Subject};
use crate::detector::terms::Sign;

pub fn find(subject: &Subject<'_>) -> Option<Finding> {
    subject.cohort.script.map(|script| match script.sign {
        Sign::PrivateDictionaries => Finding::PrivateDictionaries,
        Sign::Walk => Finding::Walk,
        Sign::Replay => Finding::Replay,
        _ => Finding::Dictionary { size: script.size },
    })
}
