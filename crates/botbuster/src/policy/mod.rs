//! Who is one client, and who is never banned.

mod client;
mod exemptions;
pub mod networks;

pub use client::{IPV6_PREFIX, client, for_detector, network};
pub use exemptions::{ExemptRanges, Exemption, Exemptions};
