//! The requests that the gate has been asked about, until their lines come.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use botbuster_logs::handling::Handling;

use super::trust::Kind;
use crate::admission::Permit;

/// Past this many, the oldest is forgotten.
const CAP: usize = 200_000;
/// A permit is freed after this long, in case its line is lost.
const PERMIT_TIME: Duration = Duration::from_secs(30);
/// The entry stays longer, so that a long download is not taken for a request that got past the gate.
const ENTRY_TIME: Duration = Duration::from_secs(3600);

pub struct Entry {
    pub at: Instant,
    pub kind: Kind,
    pub handling: Handling,
    pub permit: Option<Permit>,
}

/// A request's client, method and target as a hash, and whether it was refused.
type Key = (u64, bool);

#[derive(Default)]
pub struct Entries {
    by_number: BTreeMap<u64, (Key, Entry)>,
    by_key: BTreeSet<(Key, u64)>,
    next_number: u64,
    /// Entries from before these numbers hold no permit, and have been called lost.
    freed: u64,
    expired: u64,
}

impl Entries {
    pub fn add(&mut self, request: u64, is_refused: bool, entry: Entry) {
        self.by_key.insert(((request, is_refused), self.next_number));
        self.by_number.insert(self.next_number, ((request, is_refused), entry));
        self.next_number += 1;
        if self.by_number.len() > CAP {
            self.pop_oldest();
        }
    }

    fn pop_oldest(&mut self) {
        if let Some((number, (key, _))) = self.by_number.pop_first() {
            self.by_key.remove(&(key, number));
        }
    }

    /// The entry of `request` that a line most likely belongs to, and whether it was refused.
    pub fn take(&mut self, request: u64, may_be_refusal: bool) -> Option<(Entry, bool)> {
        // The oldest that still holds its permit, so that one lost line does not shift all later ones.
        let find = |key: Key, from: u64| self.by_key.range((key, from)..=(key, u64::MAX)).next().copied();
        let (likelier, other) = ((request, may_be_refusal), (request, !may_be_refusal));
        let tries = [(likelier, self.expired), (other, self.expired), (likelier, 0), (other, 0)];
        let (key @ (_, is_refused), number) = tries.into_iter().find_map(|(key, from)| find(key, from))?;
        self.by_key.remove(&(key, number));
        self.by_number.remove(&number).map(|(_, entry)| (entry, is_refused))
    }

    /// Frees the overdue permits, and gives `lost` each request that was let by and has had no line.
    pub fn expire(&mut self, now: Instant, mut lost: impl FnMut(&Entry)) {
        for (number, ((_, is_refused), entry)) in self.by_number.range_mut(self.expired..) {
            if now - entry.at < PERMIT_TIME {
                break;
            }
            (entry.permit, self.expired) = (None, number + 1);
            if !*is_refused {
                lost(entry);
            }
        }
        while self.by_number.values().next().is_some_and(|(_, oldest)| now - oldest.at >= ENTRY_TIME) {
            self.pop_oldest();
        }
    }

    pub fn free_permits(&mut self) {
        self.by_number.range_mut(self.freed..).for_each(|(_, (_, entry))| entry.permit = None);
        self.freed = self.next_number;
    }
}
