//! A browser or an app opens a page, and only then begins to repeat itself. A bot's first request is like any other.

use super::{Finding, Subject};

pub fn find(subject: &Subject<'_>) -> Option<Finding> {
    subject.has_entrance.then_some(Finding::Entrance)
}
