//! What a running `watch` knows: the store, which outlasts it, and the status that it publishes.

mod explain;
mod service;
mod store;

pub use explain::explain;
pub use service::{Role, Service, Status};
pub use store::{Entry, State, Store, Suspicion};
