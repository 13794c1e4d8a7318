//! The virtual hosts of a log, each with a small number.

use ahash::AHashMap;
use serde::{Deserialize, Serialize};

use super::timeline::Timeline;

/// The number of no host, and of all those for which the table has no room.
pub const NO_HOST: u8 = 0;
/// Bytes kept of a name: the most that DNS allows.
const MAX_NAME: usize = 253;
/// A host gives up its number after this many seconds of silence, since anyone can make hosts up.
const IDLE_S: u32 = 6 * 3600;
/// Buckets in each host's timeline.
const MAX_BUCKETS: usize = 2048;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "Vec<Option<Host>>", into = "Vec<Option<Host>>")]
pub struct Hosts {
    numbers: AHashMap<Box<[u8]>, u8>,
    /// By number, less one. A free place is `None`.
    pub all: Vec<Option<Host>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Host {
    pub name: Box<[u8]>,
    pub last_seen: u32,
    pub timeline: Timeline,
}

/// Some of the hosts, or the whole log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    Whole,
    Hosts(Vec<u8>),
}

impl Scope {
    /// The hosts that are in either.
    pub fn with(&self, other: &Self) -> Self {
        match (self, other) {
            (Self::Hosts(_), Self::Hosts(_)) => {
                Self::Hosts((0..=u8::MAX).filter(|&host| self.contains(host) || other.contains(host)).collect())
            }
            _ => Self::Whole,
        }
    }

    /// The hosts that are in none of `others`.
    pub fn outside<'a>(others: impl Iterator<Item = &'a Self> + Clone) -> Self {
        Self::Hosts((0..=u8::MAX).filter(|&host| !others.clone().any(|other| other.contains(host))).collect())
    }

    pub fn contains(&self, host: u8) -> bool {
        match self {
            Self::Whole => true,
            Self::Hosts(hosts) => hosts.contains(&host),
        }
    }
}

impl From<Vec<Option<Host>>> for Hosts {
    fn from(all: Vec<Option<Host>>) -> Self {
        let numbered = all.iter().zip(1..=u8::MAX);
        Self {
            numbers: numbered.filter_map(|(host, number)| Some((host.as_ref()?.name.clone(), number))).collect(),
            all,
        }
    }
}

impl From<Hosts> for Vec<Option<Host>> {
    fn from(hosts: Hosts) -> Self {
        hosts.all
    }
}

impl Hosts {
    /// The number of the host `name`, which gets one if it is new at the time `now`.
    pub fn number(&mut self, name: &[u8], now: u32) -> u8 {
        if name.is_empty() {
            return NO_HOST;
        }
        let name = &name[..name.len().min(MAX_NAME)];
        if let Some(&number) = self.numbers.get(name) {
            return number;
        }
        if self.numbers.len() == usize::from(u8::MAX) {
            return NO_HOST;
        }
        let place = self.all.iter().position(Option::is_none).unwrap_or(self.all.len());
        self.all.resize_with(self.all.len().max(place + 1), || None);
        self.all[place] = Some(Host { name: name.into(), last_seen: now, timeline: Timeline::default() });
        self.numbers.insert(name.into(), place as u8 + 1);
        place as u8 + 1
    }

    pub fn name(&self, number: u8) -> Option<String> {
        let host = self.all.get(usize::from(number).checked_sub(1)?)?.as_ref()?;
        Some(String::from_utf8_lossy(&host.name).into_owned())
    }

    /// Adds the requests of the slot that began at `time`.
    pub fn count(&mut self, number: u8, time: u32, requests: u32) {
        let place = usize::from(number).checked_sub(1);
        if let Some(Some(host)) = place.and_then(|place| self.all.get_mut(place)) {
            host.last_seen = time;
            host.timeline.add(time, requests.into());
            host.timeline.widen_to(MAX_BUCKETS);
        }
    }

    /// When the table is over half full, frees the numbers of the idle hosts, and returns them.
    pub fn free_idle(&mut self, now: u32) -> Vec<u8> {
        if self.numbers.len() < usize::from(u8::MAX / 2) {
            return Vec::new();
        }
        let idle = self.all.iter_mut().filter_map(|host| host.take_if(|host| host.last_seen.abs_diff(now) > IDLE_S));
        idle.filter_map(|host| self.numbers.remove(&host.name)).collect()
    }
}
