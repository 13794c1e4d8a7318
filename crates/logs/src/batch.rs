//! Parsed requests, stored without an allocation for each.

use std::fmt;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use crate::handling::{Handling, Outcome};

/// Ends the name that stands for a masked address. No host name has it.
pub(crate) const MASK_MARK: &str = "(masked)";

/// Whose request a line is. It is shown as the log has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer<'a> {
    Address(IpAddr),
    Name(&'a str),
}

impl fmt::Display for Peer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name) => name.trim_end_matches(MASK_MARK).fmt(f),
        }
    }
}

/// One request as it was understood. What the log does not give is empty, or 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    /// Microseconds since 1970.
    pub micros: i64,
    pub client: Peer<'a>,
    pub method: &'a [u8],
    pub target: &'a [u8],
    pub host: &'a [u8],
    pub agent: &'a [u8],
    pub referer: &'a [u8],
    /// Such as `HTTP/1.1`.
    pub protocol: &'a [u8],
    /// The fingerprint of its TLS handshake.
    pub ja4: &'a [u8],
    /// The name of its log, if logs of several names are read. It belongs to a whole batch, so a push ignores it.
    pub log: &'a [u8],
    pub status: u16,
    /// How long the answer took: the upstream's time if the log has it, or else the server's own. At most 71 minutes.
    pub response_micros: Option<u32>,
    /// `None` unless our own proxy or gate has handled it.
    pub handling: Option<Handling>,
}

impl<'a> Request<'a> {
    /// A request of which nothing else is known.
    #[inline]
    pub fn new(micros: i64, client: Peer<'a>, method: &'a [u8], target: &'a [u8]) -> Self {
        let [host, agent, referer, protocol, ja4, log] = [&b""[..]; 6];
        let (status, response_micros, handling) = Default::default();
        Self {
            micros,
            client,
            method,
            target,
            host,
            agent,
            referer,
            protocol,
            ja4,
            log,
            status,
            response_micros,
            handling,
        }
    }

    #[inline]
    pub fn seconds(&self) -> i64 {
        self.micros.div_euclid(1_000_000)
    }

    /// `None` if the log has no status.
    pub fn outcome(&self) -> Option<Outcome> {
        self.handling
            .map(|handling| handling.outcome)
            .or_else(|| Outcome::of_status(self.status, self.response_seconds()))
    }

    /// Whether it only repeats a request that we have refused. The detector is not shown those.
    #[inline]
    pub fn is_retry(&self) -> bool {
        self.handling.is_some_and(|handling| handling.is_retry)
    }

    pub fn response_seconds(&self) -> Option<f64> {
        self.response_micros.map(|micros| f64::from(micros) / 1e6)
    }
}

/// The protocols that a batch can hold. Any other counts as missing, which is the first.
const PROTOCOLS: [&[u8]; 8] =
    [b"", b"HTTP/1.1", b"HTTP/2.0", b"HTTP/3.0", b"HTTP/1.0", b"HTTP/2", b"HTTP/3", b"HTTP/0.9"];

struct Entry {
    micros: i64,
    address: Option<IpAddr>,
    status: u16,
    response_micros: Option<u32>,
    /// Its place in [`PROTOCOLS`].
    protocol: u8,
    /// Where its name, method, target, host, agent, referer and fingerprint begin in the text, and where they end.
    bounds: [u32; 8],
}

#[derive(Default)]
pub struct Batch {
    entries: Vec<Entry>,
    text: Vec<u8>,
    /// For the entries up to the last that has one. Most logs have none, and should not pay for it.
    handlings: Vec<Option<Handling>>,
    pub(crate) log: Option<Arc<str>>,
    /// The requests whose local time occurs twice, and how much later the second time is. Settled before it is given.
    pub(crate) repeated: Vec<(usize, i64)>,
}

impl Batch {
    /// An empty batch with room for what `bytes` of log usually hold.
    pub fn for_bytes(bytes: usize) -> Self {
        Self { entries: Vec::with_capacity(bytes / 128), text: Vec::with_capacity(bytes), ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline(always)]
    pub fn push(&mut self, request: &Request<'_>) {
        let (address, name) = match request.client {
            Peer::Address(address) => (Some(address), ""),
            Peer::Name(name) => (None, name),
        };
        let &Request { method, target, host, agent, referer, ja4, .. } = request;
        let parts = [b"", name.as_bytes(), method, target, host, agent, referer, ja4];
        let mut bounds = [0; 8];
        for (bound, part) in bounds.iter_mut().zip(parts) {
            if !part.is_empty() {
                self.text.extend_from_slice(part);
            }
            *bound = self.text.len() as u32;
        }
        let &Request { micros, status, response_micros, handling, .. } = request;
        let protocol = match request.protocol {
            // Against a constant, it is compared in one step.
            usual if usual == PROTOCOLS[1] => 1,
            other => PROTOCOLS.iter().position(|&known| known == other).unwrap_or(0) as u8,
        };
        if handling.is_some() {
            self.handlings.resize(self.entries.len(), None);
            self.handlings.push(handling);
        }
        self.entries.push(Entry { micros, address, status, response_micros, protocol, bounds });
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Request<'_> {
        let &Entry { micros, address, status, response_micros, protocol, bounds } = &self.entries[index];
        let part = |n: usize| &self.text[bounds[n] as usize..bounds[n + 1] as usize];
        let client = address.map_or_else(|| Peer::Name(str::from_utf8(part(0)).unwrap_or_default()), Peer::Address);
        Request {
            micros,
            client,
            method: part(1),
            target: part(2),
            host: part(3),
            agent: part(4),
            referer: part(5),
            protocol: PROTOCOLS[usize::from(protocol)],
            ja4: part(6),
            log: self.log.as_deref().unwrap_or_default().as_bytes(),
            status,
            response_micros,
            handling: self.handlings.get(index).copied().flatten(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Request<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// A copy of the requests at `places`, each as `change` leaves it.
    pub fn changed(&self, places: Range<usize>, mut change: impl FnMut(&mut Request<'_>)) -> Self {
        let mut copy = Self { log: self.log.clone(), ..Self::default() };
        for mut request in places.map(|place| self.get(place)) {
            change(&mut request);
            copy.push(&request);
        }
        copy
    }

    pub(crate) fn shrink(&mut self) {
        self.entries.shrink_to_fit();
        self.text.shrink_to_fit();
    }

    pub(crate) fn bytes(&self) -> usize {
        self.text.len() + self.entries.len() * size_of::<Entry>() + size_of_val(&self.handlings[..])
    }

    pub(crate) fn times_from(&self, index: usize) -> impl Iterator<Item = i64> {
        self.entries[index..].iter().map(|entry| entry.micros)
    }

    /// Takes a time for each request from `times`.
    pub(crate) fn set_times(&mut self, times: &mut impl Iterator<Item = i64>) {
        self.entries.iter_mut().zip(times).for_each(|(entry, micros)| entry.micros = micros);
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.entries.iter().filter_map(|entry| entry.address)
    }

    pub(crate) fn micros(&self, index: usize) -> i64 {
        self.entries[index].micros
    }
}
