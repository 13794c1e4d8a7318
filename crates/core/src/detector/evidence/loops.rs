//! A person goes through a shop's funnel once. A program goes through it for ever.

use super::{Finding, Subject};

pub fn find(subject: &Subject<'_>) -> Option<Finding> {
    subject.go_in_loops.then_some(Finding::Loop)
}
