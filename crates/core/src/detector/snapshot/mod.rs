//! Saves what the detector has learned, so that a restart in mid-attack carries on.
//!
//! A snapshot is one byte of version and then postcard's encoding, which has no field names. So each
//! version has types of its own, which never change: to store something else, add a version, and
//! a step that upgrades the last one to it.

mod open;
mod save;
mod upgrade;
mod v1;
mod v2;

use super::{Detector, Settings};

const VERSION: u8 = 2;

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

impl Detector {
    /// The detector's state, in about 20 MB at most. Of more than 20,000 clients it keeps a
    /// sample; with fewer, a restored detector gives the same decisions. Take the decisions first:
    /// they are not saved. Every later release can restore it.
    pub fn snapshot(&self) -> Vec<u8> {
        postcard::to_extend(&save::detector(self), vec![VERSION]).unwrap_or_default()
    }

    /// Carries on from a [`Self::snapshot`]. The snapshot's seed replaces the one in `settings`.
    pub fn restore(snapshot: &[u8], settings: Settings) -> Result<Self, RestoreError> {
        let restored = match snapshot.split_first() {
            Some((1, body)) => postcard::from_bytes(body).ok().and_then(|old| upgrade::from_v1(old, settings)),
            Some((&VERSION, body)) => {
                postcard::from_bytes(body).ok().and_then(|stored| open::detector(stored, settings))
            }
            Some((&version, _)) if version > VERSION => return Err(RestoreError::Newer(version)),
            _ => None,
        };
        restored.ok_or(RestoreError::Damaged)
    }
}
