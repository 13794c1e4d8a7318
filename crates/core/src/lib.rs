//! Finds application-layer DDoS botnets: many addresses that each send real requests at a
//! human's pace, drawn from a dictionary that they share.
//!
//! - [`paper`] is BotBuster exactly as Matta, Di Mauro and Longo published it.
//! - [`detector`] is the streaming detector that is safe on real sites.
//! - [`governor`] keeps an application up under any load, and serves its real visitors first.
//! - [`model`] makes the traffic of modelled botnets.
//!
//! Nothing here does I/O or reads a clock: requests and time go in, verdicts come out.
//!
//! ```
//! use botbuster_core::{model::Attack, paper};
//!
//! // Ten bots share one dictionary for two minutes.
//! let mut clients = vec![Vec::new(); 10];
//! for sent in Attack::new(10).requests(120.0, 1) {
//!     clients[sent.bot].push(sent.message);
//! }
//! // An eleventh client has messages of its own.
//! clients.push((9_000..9_100).collect());
//!
//! let botnet = paper::botbuster(&clients, 0.2)?;
//! assert!(botnet.len() >= 8 && !botnet.contains(&10));
//! # Ok::<(), paper::Error>(())
//! ```

#![warn(missing_docs)]

mod client;
pub mod detector;
pub mod governor;
pub mod model;
pub mod paper;
mod request;

pub use client::Client;
pub use request::{Comparison, Outcome, PatternError, Request, Selector, SelectorSet, Trait};
