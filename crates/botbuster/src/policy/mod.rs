//! What the operator says about clients and requests: lists of networks, their owners, and rules.

pub mod networks;
mod owners;
pub mod rules;

pub use owners::Owners;
