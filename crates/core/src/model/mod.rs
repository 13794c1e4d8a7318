//! Modelled botnets. They yield numbers that stand for messages, and never send anything.

mod attack;
mod strategy;

pub use attack::{Attack, Schedule, Sent};
pub use strategy::Strategy;
