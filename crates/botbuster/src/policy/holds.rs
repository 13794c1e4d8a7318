//! What the gate and the rate limits agree on.

use botbuster_core::detector::Rule;

/// What is held may send this many times its calm rate.
pub const HEADROOM: f64 = 3.0;
/// The [`Rule::incident`] of a rule that the operator added.
pub const BY_HAND: u32 = 0;

pub fn is_by_hand(rule: &Rule) -> bool {
    rule.incident == BY_HAND
}
