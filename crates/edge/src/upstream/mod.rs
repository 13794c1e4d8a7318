//! Forwards a request to its application, and brings the response back.

mod address;
mod download;
mod exchange;
mod fetch;
mod headers;
mod pool;
mod replica;
mod routing;
mod send;
mod trust;
mod tunnel;
mod upload;

pub use address::Upstream;
pub(crate) use exchange::{Exchange, Reply};
pub(crate) use headers::name_sender;
pub use pool::MAX_REPLICAS;
pub(crate) use pool::Pool;
pub(crate) use routing::Route;
pub use routing::{Routing, Site, have_several_hosts};
pub use trust::Trust;
pub(crate) use upload::Upload;
