//! Whether a selector picks out some requests, or takes them all.

use botbuster_core::{Selector, Trait};

pub fn is_for_everyone(selector: &Selector) -> bool {
    selector.networks().is_empty() && is_for_any_request(selector)
}

/// Whether nothing but its networks narrows it.
pub fn is_for_any_request(selector: &Selector) -> bool {
    selector.patterns().all(|(part, pattern)| matches_anything(part, pattern))
}

pub fn matches_anything(part: Trait, pattern: &str) -> bool {
    matches!((part, pattern), (_, "" | "^") | (Trait::Target, "^/"))
}
