//! What the operator says about clients and requests: lists of networks, their owners, applications and rules.

mod applications;
pub mod networks;
mod owners;
pub mod rules;

pub use applications::{KnownApplication, is_host_name};
pub use owners::Owners;
