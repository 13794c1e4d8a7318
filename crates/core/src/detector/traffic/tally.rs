//! Bounded counting of things that an attacker chooses.

use std::cmp::Reverse;
use std::hash::Hash;

use ahash::{AHashMap, AHashSet};

use super::event::{Event, Request};

/// The commonest keys. Counts are exact until more than `CAP` keys have been seen.
#[derive(Clone)]
pub struct Commonest<K: Hash + Eq>(pub AHashMap<K, u64>);

impl<K: Hash + Eq> Default for Commonest<K> {
    fn default() -> Self {
        Self(AHashMap::new())
    }
}

impl<K: Hash + Ord + Clone> Commonest<K> {
    const CAP: usize = 8192;

    pub fn add(&mut self, key: K) {
        self.add_times(key, 1);
    }

    pub fn add_times(&mut self, key: K, times: u64) {
        *self.0.entry(key).or_default() += times;
        if self.0.len() > Self::CAP {
            self.0 = self.top(Self::CAP / 4).into_iter().collect();
        }
    }

    pub fn top(&self, most: usize) -> Vec<(K, u64)> {
        let mut all: Vec<_> = self.0.iter().map(|(key, &count)| (Reverse(count), key)).collect();
        all.sort_unstable();
        all.into_iter().take(most).map(|(Reverse(count), key)| (key.clone(), count)).collect()
    }
}

/// Counts distinct fingerprints: exactly up to 65,536, then to within about 1%.
#[derive(Clone, Default)]
pub struct Distinct {
    pub kept: AHashSet<u32>,
    pub halvings: u32,
}

impl Distinct {
    pub fn add(&mut self, print: u32) {
        if print.trailing_zeros() >= self.halvings && self.kept.insert(print) && self.kept.len() > 1 << 16 {
            self.halvings += 1;
            self.kept.retain(|print| print.trailing_zeros() >= self.halvings);
        }
    }

    pub fn count(&self) -> u64 {
        (self.kept.len() as u64) << self.halvings
    }
}

/// The text behind recent fingerprints, for people to read.
pub struct Names {
    /// Some of the keys of `recent`, each at its remainder: a far cheaper test than the table's.
    glimpsed: Box<[u32; GLIMPSES]>,
    recent: AHashMap<u32, Box<[u8]>>,
    older: AHashMap<u32, Box<[u8]>>,
}

const GLIMPSES: usize = 1 << 13;

impl Default for Names {
    fn default() -> Self {
        Self { glimpsed: Box::new([0; GLIMPSES]), recent: AHashMap::new(), older: AHashMap::new() }
    }
}

impl Names {
    const CAP: usize = 1 << 15;
    const LENGTH: usize = 200;

    pub fn note_request(&mut self, event: Event, request: &Request<'_>) {
        if self.note(event.target, &[request.method, b" ", request.host, request.target]) {
            self.note(event.path, &[request.method, b" ", request.path()]);
        }
    }

    /// Returns whether the name is new.
    pub fn note(&mut self, print: u32, parts: &[&[u8]]) -> bool {
        if std::mem::replace(&mut self.glimpsed[print as usize % GLIMPSES], print) == print
            || self.recent.contains_key(&print)
        {
            return false;
        }
        if self.recent.len() >= Self::CAP {
            std::mem::swap(&mut self.recent, &mut self.older);
            self.recent.clear();
            self.glimpsed.fill(0);
        }
        let mut name = Vec::with_capacity(parts.iter().map(|part| part.len()).sum::<usize>().min(Self::LENGTH));
        for part in parts {
            name.extend_from_slice(&part[..part.len().min(Self::LENGTH - name.len())]);
        }
        self.recent.insert(print, name.into());
        true
    }

    pub fn get(&self, print: u32) -> Option<String> {
        let name = self.recent.get(&print).or_else(|| self.older.get(&print))?;
        Some(String::from_utf8_lossy(name).into_owned())
    }

    /// The names of `prints` that are known, up to a cap.
    pub fn among(&self, prints: AHashSet<u32>) -> Vec<(u32, &[u8])> {
        let name = |print| Some((print, &**self.recent.get(&print).or_else(|| self.older.get(&print))?));
        prints.into_iter().filter_map(name).take(Self::CAP).collect()
    }

    pub fn of_commonest(&self, tally: &Commonest<u32>, most: usize) -> Vec<(String, u64)> {
        tally.top(most).into_iter().filter_map(|(print, count)| Some((self.get(print)?, count))).collect()
    }
}
