//! Who came before the strain, and what each client has asked for of late.

use super::Tuning;
use super::fading::Fading;
use super::table::{Recent, Segmented, recent};
use crate::Client;

/// Clients that came in calm times: so many that came once, and so many that stayed or came back.
const VISITORS_CAP: usize = 100_000;
/// Clients whose recent use is remembered.
const ACTIVE_CAP: usize = 100_000;
/// A page's parts follow it within this many seconds.
const PARTS_S: f64 = 10.0;

/// What one client has done of late.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    /// The application's seconds that it has asked for, served or not.
    pub usage: Fading,
    /// When a request of its was last sent to a worker.
    pub admitted: Option<f64>,
    /// When the first was.
    pub first_admitted: Option<f64>,
    pub was_challenged: bool,
}

impl Activity {
    pub fn is_loading_a_page(&self, now: f64) -> bool {
        self.admitted.is_some_and(|admitted| now - admitted < PARTS_S)
    }
}

pub struct Clients {
    /// When each was first seen.
    visitors: Segmented<Client, f64>,
    active: Recent<Client, Activity>,
}

impl Clients {
    pub fn new() -> Self {
        Self { visitors: Segmented::new(VISITORS_CAP), active: recent(ACTIVE_CAP) }
    }

    /// Whether `client` came before. Only in calm times does a newcomer begin to earn that.
    pub fn meet(&mut self, client: &Client, is_calm: bool, now: f64, tuning: &Tuning) -> bool {
        match self.visitors.get(client).copied() {
            Some(first_seen) if now - first_seen >= tuning.margin_s => {
                self.visitors.keep(client);
                return true;
            }
            None if is_calm => self.visitors.insert(client.clone(), now),
            _ => {}
        }
        false
    }

    /// Takes a visitor from a log or a snapshot. One that `has_returned` is not pushed out by those that come once.
    pub fn recall(&mut self, client: &Client, has_returned: bool) {
        let is_known = self.visitors.get(client).is_some();
        if !is_known {
            self.visitors.insert(client.clone(), f64::NEG_INFINITY);
        }
        if is_known || has_returned {
            self.visitors.keep(client);
        }
    }

    pub fn forget_those_since(&mut self, time: f64) {
        self.visitors.retain(|&first_seen| first_seen < time);
    }

    /// Those first seen before `time`, and whether each has returned.
    pub fn visitors_before(&self, time: f64) -> impl Iterator<Item = (&Client, bool)> {
        let early = self.visitors.iter().filter(move |&(_, &first_seen, _)| first_seen < time);
        early.map(|(client, _, has_returned)| (client, has_returned))
    }

    pub fn activity(&mut self, client: &Client) -> &mut Activity {
        self.active.get_or_insert_mut_ref(client, Activity::default)
    }
}
