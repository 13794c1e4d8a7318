//! Who is one client, who is never banned, and what is allowed to those who are held.

mod claim;
mod client;
mod exemptions;
pub mod holds;
pub mod networks;
mod owners;

pub use claim::claims_to_be_search_engine;
pub use client::{IPV6_PREFIX, banned_client, client, for_detector, is_bannable, network};
pub use exemptions::{ExemptRanges, Exemption, Exemptions};
pub use owners::Owners;
