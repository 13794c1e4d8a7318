//! Saves what the detector has learned, so that a restart in mid-attack carries on.
//!
//! A snapshot is one byte of version and the [`Detector`] in postcard's encoding, which has no
//! field names: any change to a saved struct needs a new version, and a reader for the old one.

use super::{Detector, Settings};

const VERSION: u8 = 1;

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
    /// The detector's state, in about 10 MB at most. Of more than 20,000 clients it keeps a
    /// sample; with fewer, a restored detector gives the same bans. Take the bans first: they are
    /// not saved. Every later release can restore it.
    pub fn snapshot(&self) -> Vec<u8> {
        let mut prints = ahash::AHashSet::new();
        prints.extend(self.roster.saved().flat_map(|(_, record)| &record.events).flat_map(|e| [e.target, e.path]));
        prints.extend(self.cases.iter().flat_map(|case| case.prints()));
        postcard::to_extend(&(self, self.names.among(prints)), vec![VERSION]).unwrap_or_default()
    }

    /// Carries on from a [`Self::snapshot`]. The snapshot's seed replaces the one in `settings`.
    pub fn restore(snapshot: &[u8], settings: Settings) -> Result<Self, RestoreError> {
        let (mut detector, names): (Self, Vec<(u32, Vec<u8>)>) = match snapshot.split_first() {
            Some((&VERSION, body)) => postcard::from_bytes(body).map_err(|_| RestoreError::Damaged)?,
            Some((&version, _)) if version > VERSION => return Err(RestoreError::Newer(version)),
            _ => return Err(RestoreError::Damaged),
        };
        names.iter().for_each(|(print, name)| _ = detector.names.note(*print, &[name]));
        detector.roster.reopen(settings.max_clients);
        detector.detailed_bans = settings.detailed_bans;
        Ok(detector)
    }
}
