//! Who gets what. Internal to `botbuster`: its interface may change at any time.
//!
//! [`decide`] takes what is known of a request, its visitor and the site, and returns a [`Ruling`]. Nothing here does
//! I/O or reads a clock, so `scan` can use the same [`Rule`] and the same matching as the proxy and the gate.

pub mod breadth;
mod budget;
mod client;
mod conditions;
mod decide;
mod exemptions;
mod facts;
mod matcher;
mod rule;
mod ruling;
mod search_engine;
pub mod target;

pub use budget::{Budget, Charge, Rate, TokenBucket};
pub use client::{IPV6_PREFIX, WHOLE_ADDRESS, banned_client, client, for_detector, is_bannable, is_masked, network};
pub use conditions::Conditions;
pub use decide::decide;
pub use exemptions::{CLOUDFLARE, ExemptRanges, Exemption, Exemptions, built_in_networks};
pub use facts::{Facts, Hold, Incident, Listing, Load, Site, Visitor, WaiverRequest, came_before};
pub use matcher::{LogMatcher, Matcher};
pub use rule::{Action, BY_HAND, HEADROOM, Origin, Rule, is_by_hand};
pub use ruling::{Ban, BanCause, Decision, Priority, Reason, Ruling};
pub use search_engine::claims_to_be_search_engine;
