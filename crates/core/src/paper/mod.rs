//! BotBuster as published in V. Matta, M. Di Mauro and M. Longo, "DDoS Attacks with Randomized
//! Traffic Innovation: Botnet Identification Challenges and Strategies".
//!
//! It assumes that people share almost no requests. On a site with shared assets they do, and it
//! bans many of them: protect real sites with [`crate::detector`].

mod algorithm;
mod condition;
mod indicators;

pub use algorithm::{Error, MAX_CLIENTS, botbuster};
pub use condition::Condition;
pub use indicators::{Counts, Indicators, botnet_mir};
