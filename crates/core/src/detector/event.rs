//! A request, and the 16 bytes that the detector keeps of it.

use memchr::{memchr, memrchr};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed as hash;

use crate::Client;

/// Folders are hashed into this many classes.
pub const FOLDERS: usize = 4096;

/// One line of an access log.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request<'a> {
    /// Seconds since 1970 (UTC).
    pub time: i64,
    /// Who sent it.
    pub client: Client,
    /// The HTTP method.
    pub method: &'a [u8],
    /// The path and query.
    pub target: &'a [u8],
    /// The virtual host; empty if the log has none.
    pub host: &'a [u8],
    /// The user agent. It is free to forge, so it only describes a botnet and is never evidence.
    pub agent: &'a [u8],
    /// The response's status; 0 if the log has none.
    pub status: u16,
}

impl<'a> Request<'a> {
    /// A request with no host, agent or status.
    pub fn new(time: i64, client: Client, method: &'a [u8], target: &'a [u8]) -> Self {
        Self { time, client, method, target, host: b"", agent: b"", status: 0 }
    }

    pub(super) fn path(&self) -> &'a [u8] {
        &self.target[..memchr(b'?', self.target).unwrap_or(self.target.len())]
    }
}

/// Messages are kept as fingerprints, so no table of them can grow. A forced collision gains an
/// attacker nothing that sending the other message would not.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub time: u32,
    /// Host, method, path and query.
    pub target: u32,
    /// Method and path: what is left of a message when its cache buster is gone.
    pub path: u32,
    pub folder: u16,
    /// Method and file extension.
    pub kind: u8,
    flags: u8,
}

const HAS_QUERY: u8 = 1;
const SERVER_FAILED: u8 = 2;
const REFUSED: u8 = 4;

impl Event {
    pub fn new(request: &Request<'_>) -> Self {
        let path = request.path();
        let has_query = path.len() < request.target.len();
        let method = hash(request.method, 0);
        let path_print = hash(path, method);
        let target = match (request.host, has_query) {
            (b"", false) => path_print,
            (b"", true) => hash(request.target, method),
            (host, _) => hash(request.target, hash(host, method)),
        };
        let (folder, file) = path.split_at(memrchr(b'/', path).unwrap_or(0));
        let extension = memrchr(b'.', file).map_or(&b""[..], |dot| &file[dot..]);
        Self {
            time: seconds(request.time),
            target: target as u32,
            path: path_print as u32,
            folder: (hash(folder, 0) % FOLDERS as u64) as u16,
            kind: hash(extension, method) as u8,
            flags: (u8::from(has_query) * HAS_QUERY)
                | (u8::from(request.status >= 500) * SERVER_FAILED)
                | (u8::from(request.status == 403) * REFUSED),
        }
    }

    pub fn has_query(self) -> bool {
        self.flags & HAS_QUERY != 0
    }

    pub fn was_refused(self) -> bool {
        self.flags & REFUSED != 0
    }

    pub fn server_failed(self) -> bool {
        self.flags & SERVER_FAILED != 0
    }
}

/// Clamps a time to 1970 through 2096, which leaves room to add to it.
pub fn seconds(time: i64) -> u32 {
    time.clamp(0, 4_000_000_000) as u32
}
