//! What a proxy's address does is the sum of many clients.

use super::{Finding, Subject};
use crate::detector::cohort::Addresses;

pub fn find(subject: &Subject<'_>) -> Option<Finding> {
    (subject.background.addresses == Addresses::OfProxies).then_some(Finding::CarriesVisitors)
}
