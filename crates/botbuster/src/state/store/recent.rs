//! A sample of the last hour's requests, to try rules on.
//!
//! Each five minutes has a sample of its own, so that a flood cannot push out the visitors who came before it.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Store;
use crate::text::now;

const PREFIX: &str = "recent_requests/1/";
/// A list of the latest clients, each with the fingerprint of its last TLS handshake.
const FINGERPRINTS: &str = "fingerprints/1";
const SLICE_S: i64 = 300;
/// A new slice takes the place of the one that is so many slices older.
const SLICES: i64 = 12;

/// This is stored as JSON: add fields only with defaults.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Slice {
    /// Which five minutes, by the machine's clock.
    pub number: i64,
    pub requests: u64,
    /// The log's times of the first and the last.
    pub period: Option<(i64, i64)>,
    pub sample: Vec<Sampled>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Sampled {
    /// By the log's clock: when it came, and when its client was first seen.
    pub time: i64,
    pub first_seen: i64,
    pub address: String,
    /// By the name of each trait.
    #[serde(flatten)]
    pub traits: BTreeMap<String, String>,
}

impl Slice {
    pub fn present_number() -> i64 {
        now() / SLICE_S
    }
}

impl Store {
    pub fn put_fingerprints(&self, all: &[(String, String)]) -> Result<()> {
        self.remember(FINGERPRINTS, &all)
    }

    /// A damaged list is passed over, since it is only shown.
    pub fn fingerprints(&self) -> Result<Vec<(String, String)>> {
        Ok(self.bytes(FINGERPRINTS)?.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default())
    }

    pub fn put_slice(&self, slice: &Slice) -> Result<()> {
        self.remember(&format!("{PREFIX}{}", slice.number % SLICES), slice)
    }

    /// Those of the last hour, oldest first. A damaged one is passed over, since it is only a sample.
    pub fn recent_slices(&self) -> Result<Vec<Slice>> {
        let stored = self.bytes_below(PREFIX)?.into_iter().filter_map(|(_, json)| serde_json::from_slice(&json).ok());
        let is_recent = |slice: &Slice| (0..SLICES).contains(&Slice::present_number().saturating_sub(slice.number));
        let mut slices: Vec<Slice> = stored.filter(is_recent).collect();
        slices.sort_by_key(|slice| slice.number);
        Ok(slices)
    }
}

#[test]
fn fingerprints_of_version_1_open() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::create(folder.path()).unwrap();
    store.set_bytes("fingerprints/1", include_bytes!("../../../tests/fixtures/fingerprints-1.json")).unwrap();
    assert_eq!(store.fingerprints().unwrap(), [("192.0.2.1".into(), "t13d3112h2_e8f1e7e78f70_b26ce05bbdd6".into())]);
}
