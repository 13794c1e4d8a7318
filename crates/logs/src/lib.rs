//! Turns access logs into requests. Internal to `botbuster`: its interface may change at any time.
//!
//! Bytes are decoded, cut into blocks of whole lines, parsed into batches and merged by time.

mod addresses;
mod batch;
mod blocks;
mod carrier;
mod decode;
mod document;
mod duration;
mod fields;
mod follow;
mod formats;
pub mod handling;
mod infer;
pub mod ja4;
mod layout;
mod line;
mod masks;
mod merge;
mod names;
mod networks;
mod options;
mod parser;
mod probe;
mod queue;
mod reorder;
mod repeated_hour;
mod roles;
mod source;
mod tally;
mod time;
mod time_shape;
mod timer_names;
mod twins;
mod unsorted;
mod whole;

pub use addresses::forwarded_client;
pub use batch::{Batch, Peer, Request};
pub use blocks::{Block, Blocks, MAX_LINE};
pub use decode::read_list;
pub use follow::{Follower, Position, Start};
pub use formats::LogFormat;
pub use masks::is_masked;
pub use merge::{Parcel, in_chunks};
pub use networks::Networks;
pub use options::Options;
pub use parser::Parser;
pub use roles::FieldNames;
pub use source::Outcome;
pub use tally::Tally;
pub use whole::read;
