//! What the engine asks the store's writer to do.

use botbuster_core::Client;
use botbuster_core::detector::Decision;

use crate::feed::Progress;
use crate::incident::{Botnet, Evidence, Incident};

pub enum Job {
    Bans(Vec<(Client, Evidence)>),
    /// Suspects, rules, and the revisions that lift them. `is_past` if they are older than this `watch`.
    Holds {
        decisions: Vec<Decision>,
        is_past: bool,
    },
    Events(Vec<Decision>),
    Incidents(Vec<Incident>),
    Botnets(Vec<Botnet>),
    Checkpoint(Vec<u8>, Option<Progress>),
}
