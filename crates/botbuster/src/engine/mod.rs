//! The detector at work on a live site. The engine takes the feeds' requests, and sends what it finds to the
//! store's writer, on a thread of its own.

mod announce;
mod claims;
pub mod crawlers;
mod detect;
mod event_file;
mod job;
mod numbers;
mod returns;
pub mod search_engines;
mod share;
mod store_writer;

pub use detect::Engine;
pub use event_file::EventFile;
pub use store_writer::StoreWriter;
