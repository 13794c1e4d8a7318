//! Who is one client, who is never banned, what is allowed to those who are held, and the operator's rules.

pub mod budget;
mod claim;
mod client;
mod exemptions;
pub mod holds;
pub mod networks;
mod owners;
pub mod rules;
pub mod target;

pub use claim::claims_to_be_search_engine;
pub use client::{IPV6_PREFIX, WHOLE_ADDRESS, banned_client, client, for_detector, is_bannable, is_masked, network};
pub use exemptions::{ExemptRanges, Exemption, Exemptions};
pub use owners::Owners;
