//! What a running `watch` knows: the store, which outlasts it, and the status that it publishes.

mod explain;
pub mod fleet;
mod present;
pub mod presets;
mod preview;
mod rate_limits;
mod service;
pub mod site_status;
mod store;

pub use explain::explain;
pub use present::{Present, Stretch};
pub use rate_limits::rate_limits;
pub use service::{CacheAdvice, CacheStatus, GateCounts, Handshake, Role, Service, Status};
pub use store::{
    BOTNET_REASON, CacheAction, CacheOrder, CacheView, Entry, FIRST_OWN_RULE, GATE_KEY, Note, Recorded,
    SEARCH_ENGINE_REASON, Sampled, Slice, State, Store, SuspectsVersion, Suspicion, Treated, Treatment, check_prefix,
    ignoring_reason, range, with_damage_advice,
};
