//! Saves what the detector has learned, so that a restart in mid-attack carries on.
//!
//! A snapshot is one byte of version, the detector's own types in MessagePack with the names of their fields, and a
//! checksum. So a field can be added with `#[serde(default)]`, and renamed with `#[serde(alias)]`. Any other change
//! needs a new version. Versions 1 and 2 had no names, and so have types of their own, which are only read.

mod from_v1;
mod from_v2;
mod v1;
mod v2;

use ahash::AHashSet;
use serde_bytes::ByteBuf;
use xxhash_rust::xxh3::xxh3_64;

use super::Settings;
use super::stream::Stream;
use super::traffic::Roster;

const VERSION: u8 = 3;

/// The seed, the text behind the fingerprints that are in use, and all the rest.
type Stored = (u64, Vec<(u32, ByteBuf)>, Stream);

/// Why a snapshot could not be restored.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RestoreError {
    /// A later release wrote it, in this version.
    #[error("the detector's snapshot has version {0}, which a later release wrote")]
    Newer(u8),
    /// It is no snapshot, or not a whole one.
    #[error("the detector's snapshot is damaged")]
    Damaged,
}

pub fn save(stream: &Stream) -> Vec<u8> {
    let (site, traffic) = (&stream.site, &stream.site.traffic);
    let events = traffic.roster.saved().flat_map(|(_, record)| &record.events);
    let mut prints: AHashSet<u32> = events.flat_map(|event| [event.target, event.path]).collect();
    prints.extend(site.incidents.iter().flat_map(|open| &open.bans.botnets).flat_map(|botnet| botnet.prints()));
    let mut bytes = vec![VERSION];
    // Writing to memory cannot fail.
    _ = rmp_serde::encode::write_named(&mut bytes, &(site.settings.seed, traffic.names.among(prints), stream));
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    bytes
}

pub fn restore(snapshot: &[u8], settings: Settings) -> Result<Stream, RestoreError> {
    let restored = match snapshot.split_first() {
        Some((1, body)) => postcard::from_bytes(body).ok().and_then(|old| from_v1::stream(old, settings)),
        Some((2, body)) => postcard::from_bytes(body).ok().and_then(|old| from_v2::stream(old, settings)),
        Some((&VERSION, _)) => open(snapshot, settings),
        Some((&version, _)) if version > VERSION => return Err(RestoreError::Newer(version)),
        _ => None,
    };
    restored.ok_or(RestoreError::Damaged)
}

fn open(snapshot: &[u8], settings: Settings) -> Option<Stream> {
    let (bytes, checksum) = snapshot.split_last_chunk()?;
    let body = bytes.get(1..).filter(|_| xxh3_64(bytes) == u64::from_le_bytes(*checksum))?;
    let (seed, names, mut stream): Stored = rmp_serde::from_slice(body).ok()?;
    let traffic = &mut stream.site.traffic;
    traffic.roster = Roster::restored(std::mem::take(&mut traffic.roster), settings.max_clients, seed);
    names.iter().for_each(|(print, name)| _ = traffic.names.note(*print, &[name]));
    stream.site.settings = Settings { seed, ..settings };
    Some(stream)
}
