use super::{Counts, botnet_mir};

/// The botnet identification condition for two disjoint sets of clients.
///
/// The observation time cancels, so every field is a count: divide by the time for a rate.
///
/// ```
/// use botbuster_core::paper::{Condition, Counts};
///
/// let each = Counts { requests: 120, distinct: 100 };
/// let condition = Condition::new(each, each, 0.2);
/// assert!(condition.is_botnet(170) && !condition.is_botnet(195));
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Condition {
    /// The EDR that both sets have after replacement and reassignment.
    pub reference_edr: f64,
    /// The distinct messages of the union if both sets draw from one dictionary.
    pub bot: f64,
    /// The distinct messages of the union if the sets share nothing.
    pub sum: f64,
    /// The threshold, `epsilon` of the way from `bot` to `sum`.
    pub gamma: f64,
}

impl Condition {
    /// The condition for sets that sent `first` and `second`. `epsilon` lies between 0 and 1.
    pub fn new(first: Counts, second: Counts, epsilon: f64) -> Self {
        let (r1, r2) = (first.repeats() as f64, second.repeats() as f64);
        let sum = first.distinct as f64 + second.distinct as f64;
        // The paper's root divides by zero when r1 = r2. This form is the same value.
        let (a, b) = ((r1 * (sum + r2)).sqrt(), (r2 * (sum + r1)).sqrt());
        let reference_edr = match a + b {
            0.0 => f64::INFINITY,
            both => sum * a / both + sum * sum * (sum + r2) / (both * both),
        };
        // Rounding would put this a hair above `sum`, and join clients who share nothing.
        let bot = if r1 == 0.0 || r2 == 0.0 { sum } else { botnet_mir(reference_edr, sum + r1 + r2).min(sum) };
        Self { reference_edr, bot, sum, gamma: (bot + epsilon * (sum - bot)).min(sum) }
    }

    /// Whether the sets are one botnet, given the distinct messages of their union.
    pub fn is_botnet(&self, distinct_in_union: u64) -> bool {
        (distinct_in_union as f64) < self.gamma
    }
}
