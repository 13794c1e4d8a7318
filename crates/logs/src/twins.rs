//! Requests that stand in two logs, as when nginx passes some on to Apache and both log them.
//!
//! Counted twice, they make bots look like people who repeat themselves. Two servers behind a balancer share a request
//! only by chance, so twins are dropped only once a log has shown that it mostly copies another.

use std::hash::{BuildHasher, Hash, Hasher};

use ahash::{AHashMap, RandomState};

use crate::batch::{Peer, Request};
use crate::queue::{Parcel, Run};

/// Requests that are compared after a log joins the merge. Unless one is a copy, the rest cost nothing.
const TRIAL: u32 = 4096;
/// A log is a copy once this many of its requests, and this share, had a twin within this many seconds.
const PROOF: u32 = 32;
const PROOF_SHARE: f32 = 0.75;
const PROOF_S: u64 = 1;
/// One log may give a request's start and the other its end, so it is remembered for this long, among this many.
const MEMORY_S: u64 = 60;
const MOST_REMEMBERED: usize = 1 << 18;

#[derive(Default)]
pub struct Twins {
    /// Copies are found, and their requests given all the same.
    only_finds: bool,
    logs: AHashMap<usize, Likeness>,
    trial_left: u32,
    /// The first log that was found to be a copy.
    pub copy: Option<usize>,
    recent: AHashMap<u64, Sighting>,
    older: AHashMap<u64, Sighting>,
    recent_since: i64,
}

#[derive(Default)]
struct Likeness {
    requests: u32,
    twins: u32,
    is_copy: bool,
}

struct Sighting {
    log: usize,
    second: i64,
    /// How many such requests of `log` have had no twin.
    unpaired: u32,
    /// A client that repeats itself is in both logs by chance, and proves nothing.
    is_repeated: bool,
}

impl Twins {
    pub fn only_finding() -> Self {
        Self { only_finds: true, ..Self::default() }
    }

    /// Adds to `parcel` the requests of `run` that no other log has given, and returns their number.
    pub fn pass(&mut self, log: usize, Run { batch, mut range }: Run, parcel: &mut Parcel) -> usize {
        self.logs.entry(log).or_insert_with(|| {
            self.trial_left = TRIAL;
            Likeness::default()
        });
        let mut passed = range.len();
        for index in range.clone() {
            let drops = self.copy.is_some() && !self.only_finds;
            if !drops && (self.trial_left == 0 || self.logs.len() < 2) {
                break;
            }
            if self.is_twin(log, &batch.get(index)) && drops {
                parcel.extend((range.start < index).then(|| (batch.clone(), range.start..index)));
                (range.start, passed) = (index + 1, passed - 1);
            }
        }
        parcel.extend((!range.is_empty()).then_some((batch, range)));
        passed
    }

    fn is_twin(&mut self, log: usize, request: &Request<'_>) -> bool {
        let (key, second) = (key(request), request.seconds());
        if second.abs_diff(self.recent_since) > MEMORY_S || self.recent.len() >= MOST_REMEMBERED {
            (self.older, self.recent_since) = (std::mem::take(&mut self.recent), second);
        }
        let known = self.recent.remove(&key).or_else(|| self.older.remove(&key));
        let mut sighting = Sighting { log, second, unpaired: 1, is_repeated: known.is_some() };
        let mut twin = None;
        match known {
            Some(known) if known.log == log => sighting.unpaired = known.unpaired.saturating_add(1),
            Some(known) if known.unpaired > 0 => {
                twin = Some((known.log, !known.is_repeated && known.second.abs_diff(second) <= PROOF_S));
                (sighting.log, sighting.unpaired) = (known.log, known.unpaired - 1);
            }
            _ => {}
        }
        self.recent.insert(key, sighting);
        if self.trial_left > 0 {
            self.trial_left -= 1;
            self.logs.entry(log).or_default().requests += 1;
            if let Some((other, true)) = twin {
                self.count_twin(log);
                self.count_twin(other);
            }
        }
        twin.is_some_and(|(other, _)| [log, other].iter().any(|log| self.logs[log].is_copy))
    }

    fn count_twin(&mut self, log: usize) {
        let likeness = self.logs.entry(log).or_default();
        likeness.twins += 1;
        if likeness.twins >= PROOF && likeness.twins as f32 >= PROOF_SHARE * likeness.requests as f32 {
            likeness.is_copy = true;
            self.copy.get_or_insert(log);
        }
    }
}

/// Keyed afresh in each process, so that nobody can make a request pass for another client's.
fn key(request: &Request<'_>) -> u64 {
    static KEYS: std::sync::LazyLock<RandomState> = std::sync::LazyLock::new(RandomState::new);
    let mut hasher = KEYS.build_hasher();
    match request.client {
        Peer::Address(address) => address.hash(&mut hasher),
        Peer::Name(name) => name.hash(&mut hasher),
    }
    (request.method, request.target, request.host).hash(&mut hasher);
    hasher.finish()
}
