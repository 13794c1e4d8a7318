//! How many connections each client holds.

use ahash::AHashMap;
use botbuster_core::Client;

use crate::shards::Shards;

#[derive(Default)]
pub struct Shares(Shards<AHashMap<Client, usize>>);

impl Shares {
    /// Counts one more, unless `client` holds `most` already.
    pub fn take(&self, client: &Client, most: usize) -> bool {
        let mut shard = self.0.of(client);
        let held = shard.entry(client.clone()).or_default();
        let has_room = *held < most;
        *held += usize::from(has_room);
        has_room
    }

    pub fn release(&self, client: &Client) {
        let mut shard = self.0.of(client);
        match shard.get_mut(client) {
            Some(held) if *held > 1 => *held -= 1,
            _ => _ = shard.remove(client),
        }
    }

    pub fn held(&self, client: &Client) -> usize {
        self.0.of(client).get(client).copied().unwrap_or(0)
    }
}
