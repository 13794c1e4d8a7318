//! What the detector reports to its caller: plain public values.

mod accounts;
mod ban;
mod botnet;
mod decision;
mod incident;
mod spared;
mod standing;
mod stored;

pub use accounts::{Accounts, Sender};
pub use ban::{Ban, Weighed};
pub use botnet::{Botnet, Innovation, Portrait};
pub use decision::{Decision, Revision, Rule, Suspect};
pub use incident::{Cohort, Incident, Involvement};
pub use spared::{Doubt, Swarm, Target};
pub use standing::Standing;
