//! The way of a live request. Internal to `botbuster`: its interface may change at any time.
//!
//! Begin with `pipeline/mod.rs`, which has each step that the proxy takes, and with `botbuster_access::decide`, which says
//! who gets what. `forward_auth` is a second entrance to the same steps, for a web server that forwards by itself.
//!
//! Nothing here knows a flag, a config file or a database, and none of it needs a socket: see [`listen::serve_one`].

mod access_log;
pub mod admission;
pub mod cache;
mod clock;
pub mod crawlers;
pub mod forward_auth;
pub mod gate;
mod http;
mod identify;
mod language;
pub mod listen;
pub mod logins;
mod look;
mod occasional;
mod ordinary;
mod pages;
mod pipeline;
mod record;
mod referer;
mod scripts;
mod shards;
mod shown;
mod table;
pub mod tls;
pub mod upstream;
mod visit;
pub mod visitors;
mod words;

pub use http::{Body, BoxError, Response};
pub use look::Look;
pub use pages::ANSWER_HEADER;
pub use pipeline::{FrontDoor, Proxy, ProxySettings};
pub use record::Recorder;
pub use shards::Shards;
pub use visit::CONTINUE_PARAMETER;
pub use words::Translations;
