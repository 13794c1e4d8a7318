//! Forwards a request to its application, and brings the response back.

mod address;
mod download;
mod exchange;
mod fetch;
mod headers;
mod link;
mod pool;
mod routing;
mod send;
mod tunnel;
mod upload;

pub use address::Upstream;
pub(crate) use exchange::{Exchange, Reply};
pub(crate) use headers::{MAX_HEADER_BYTES, MAX_HEADERS, name_sender};
pub(crate) use pool::Pool;
pub(crate) use routing::Route;
pub use routing::{Routing, Site, have_several_hosts};
pub(crate) use upload::Upload;
