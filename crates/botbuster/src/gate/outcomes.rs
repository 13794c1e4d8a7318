//! Who was turned away, and who showed a pass, since the history last asked.

use ahash::{AHashMap, AHashSet};
use botbuster_core::Client;

use super::answer::Answer;
use crate::shards::SHARDS;

/// Of each kind, in each shard. The history asks every second, so only a flood from more addresses a second is cut short.
const MAX_CLIENTS: usize = 100_000 / SHARDS;

/// Why a client was not let by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ground {
    Ban,
    Suspicion,
    Rule(u32),
    /// Nothing held it, but the application had no room.
    Strain,
}

#[derive(Default)]
pub struct Outcomes {
    /// With the ground of the first such answer, and their number.
    pub turned_away: AHashMap<(Client, Answer), (Ground, u32)>,
    pub passed: AHashSet<Client>,
}

impl Outcomes {
    pub(super) fn turn_away(&mut self, client: &Client, answer: Answer, ground: Ground) {
        let key = (client.clone(), answer);
        if let Some((_, requests)) = self.turned_away.get_mut(&key) {
            *requests = requests.saturating_add(1);
        } else if self.turned_away.len() < MAX_CLIENTS {
            self.turned_away.insert(key, (ground, 1));
        }
    }

    pub(super) fn pass(&mut self, client: &Client) {
        if self.passed.len() < MAX_CLIENTS {
            self.passed.insert(client.clone());
        }
    }
}
