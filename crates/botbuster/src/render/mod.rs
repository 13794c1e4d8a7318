//! Turns what was found into what people and servers read, for every command. Nothing here reads flags or the state.

pub mod block_list;
pub mod events;
mod explanation;
pub mod json;
pub mod pages;
pub mod rate_limit;
pub mod words;

pub use explanation::Explanation;
