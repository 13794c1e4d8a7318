//! The 16 bytes that the detector keeps of a request.

use memchr::memrchr;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed as hash;

use crate::Request;

/// Folders are hashed into this many classes.
pub const FOLDERS: usize = 4096;

/// Messages are kept as fingerprints, so no table of them can grow. A forced collision gains an
/// attacker nothing that sending the other message would not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct Event {
    pub time: u32,
    /// Host, method, path and query.
    pub target: u32,
    /// Method and path: what is left of a message when its cache buster is gone.
    pub path: u32,
    /// The folder's class in the low 12 bits, then three for the path's depth and one for a query.
    pub place: u16,
    /// Method and file extension. The lowest bit says that it is an asset.
    pub kind: u8,
    /// The host's number in [`super::Hosts`].
    pub host: u8,
}

/// Most of a snapshot is events, so they are stored without the names of their fields.
type Stored = (u32, u32, u32, u16, u8, u8);

impl From<Stored> for Event {
    fn from((time, target, path, place, kind, host): Stored) -> Self {
        Self { time, target, path, place, kind, host }
    }
}

impl From<Event> for Stored {
    fn from(Event { time, target, path, place, kind, host }: Event) -> Self {
        (time, target, path, place, kind, host)
    }
}

/// Files that a browser fetches by itself to show a page.
const PARTS: [&str; 17] = [
    ".css", ".js", ".mjs", ".png", ".jpg", ".jpeg", ".gif", ".webp", ".avif", ".svg", ".ico", ".bmp", ".xbm", ".woff",
    ".woff2", ".ttf", ".eot",
];
const IS_ASSET: u8 = 1;
const MAX_DEPTH: usize = 7;
pub const HAS_QUERY: u16 = 1 << 15;

impl Event {
    pub fn new(request: &Request<'_>, host: u8) -> Self {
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
        let is_asset =
            request.method == b"GET" && PARTS.iter().any(|part| extension.eq_ignore_ascii_case(part.as_bytes()));
        let depth = folder.iter().fold(0_u8, |depth, &byte| depth.wrapping_add(u8::from(byte == b'/')));
        let depth = usize::from(depth).min(MAX_DEPTH);
        let folder = (hash(folder, 0) % FOLDERS as u64) as usize;
        Self {
            time: seconds(request.time),
            target: target as u32,
            path: path_print as u32,
            place: (folder + FOLDERS * depth) as u16 | if has_query { HAS_QUERY } else { 0 },
            kind: hash(extension, method) as u8 & !IS_ASSET | u8::from(is_asset),
            host,
        }
    }

    pub fn folder(self) -> usize {
        usize::from(self.place) % FOLDERS
    }

    pub fn is_asset(self) -> bool {
        self.kind & IS_ASSET != 0
    }

    pub fn has_query(self) -> bool {
        self.place & HAS_QUERY != 0
    }

    /// The same for requests of one kind in one folder.
    pub fn neighbourhood(self) -> u32 {
        (self.folder() as u32) << 9 | u32::from(self.has_query()) << 8 | u32::from(self.kind)
    }

    /// The same for requests of one kind at one depth, in any folder.
    pub fn shape(self) -> u32 {
        (u32::from(self.place) / FOLDERS as u32) << 8 | u32::from(self.kind)
    }
}

/// Clamps a time to 1970 through 2096, which leaves room to add to it.
pub fn seconds(time: i64) -> u32 {
    time.clamp(0, 4_000_000_000) as u32
}
