//! What the detector tells its caller: plain public values, with no logic of their own.

mod ban;
mod botnet;
mod decision;
mod incident;
mod spared;
mod standing;
mod stored;
mod verdict;

pub use ban::{Ban, Sign, Spared, Weighed};
pub use botnet::{Botnet, Collateral, Innovation, Portrait};
pub use decision::{Decision, Revision, Rule, Suspect};
pub use incident::{Cohort, CohortKind, Finding, Incident, Involvement};
pub use spared::{Doubt, Swarm, Target};
pub use standing::Standing;
pub use verdict::Verdict;
