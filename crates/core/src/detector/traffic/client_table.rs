//! A table of clients in order of arrival. An `IndexMap` takes 14 bytes more for each, which counts among millions.

use ahash::RandomState;
use hashbrown::HashTable;

use crate::Client;

pub struct ClientTable<V> {
    entries: Vec<(Client, V)>,
    places: HashTable<u32>,
    hasher: RandomState,
}

impl<V> Default for ClientTable<V> {
    fn default() -> Self {
        Self { entries: Vec::new(), places: HashTable::new(), hasher: RandomState::new() }
    }
}

impl<V> ClientTable<V> {
    pub fn entries(&self) -> &[(Client, V)] {
        &self.entries
    }

    pub fn value_mut(&mut self, place: usize) -> &mut V {
        &mut self.entries[place].1
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.entries.iter_mut().map(|(_, value)| value)
    }

    pub fn place_of(&self, client: &Client) -> Option<usize> {
        let found = self.places.find(self.hash(client), |&place| self.entries[place as usize].0 == *client);
        found.map(|&place| place as usize)
    }

    pub fn hash(&self, client: &Client) -> u64 {
        self.hasher.hash_one(client)
    }

    /// Where a client with this `hash` probably is. That takes no look at the entries.
    pub fn guess(&self, hash: u64) -> Option<usize> {
        self.places.find(hash, |_| true).map(|&place| place as usize)
    }

    /// `client` must be new.
    pub fn push(&mut self, client: Client, value: V) {
        self.entries.push((client, value));
        self.index(self.entries.len() - 1);
    }

    /// The last entry takes its place.
    pub fn swap_remove(&mut self, client: &Client) -> Option<V> {
        let (place, last) = (self.place_of(client)?, self.entries.len() - 1);
        self.places.find_entry(self.hash(client), |&other| other as usize == place).ok()?.remove();
        if let Some(moved) = self.places.find_mut(self.hash(&self.entries[last].0), |&other| other as usize == last) {
            *moved = place as u32;
        }
        Some(self.entries.swap_remove(place).1)
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&Client, &mut V) -> bool) {
        self.entries.retain_mut(|(client, value)| keep(client, value));
        if self.entries.len() < self.places.len() {
            self.places.clear();
            (0..self.entries.len()).for_each(|place| self.index(place));
        }
    }

    fn index(&mut self, place: usize) {
        let hash = |&place: &u32| self.hasher.hash_one(&self.entries[place as usize].0);
        self.places.insert_unique(hash(&(place as u32)), place as u32, hash);
    }
}

#[test]
fn it_behaves_as_an_index_map_does() {
    use rand::{Rng, SeedableRng};
    let (mut shard, mut map) = (ClientTable::default(), indexmap::IndexMap::new());
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    for step in 0..20_000 {
        let client = Client::address([192, 0, 2, rng.random()].into(), 64);
        assert_eq!(shard.place_of(&client), map.get_index_of(&client));
        if step % 500 == 0 {
            shard.retain(|_, value| *value % 3 > 0);
            map.retain(|_, value| *value % 3 > 0);
        } else if map.contains_key(&client) {
            assert_eq!(shard.swap_remove(&client), map.swap_remove(&client));
        } else {
            shard.push(client.clone(), step);
            map.insert(client, step);
        }
    }
}
