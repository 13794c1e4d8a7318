//! Turns what was found into what people and servers read, for every command. Nothing here reads flags or the state.

pub mod events;
pub mod json;
pub mod rate_limit;
pub mod words;
