//! A sample of the last hour's requests, to try rules on.
//!
//! Each five minutes has a sample of its own, so that a flood cannot push out the visitors who came before it.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Store;
use crate::text::now;

const PREFIX: &str = "recent_requests/1/";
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
