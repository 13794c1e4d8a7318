//! Modelled botnets and crowds. They yield numbers that stand for messages, and never send anything.

mod attack;
mod crowd;
mod strategy;

pub use attack::{Attack, Schedule, Sent};
pub use crowd::FlashCrowd;
pub use strategy::Strategy;
