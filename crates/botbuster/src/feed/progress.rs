//! How far a feed has read, so that it can resume there.

use std::collections::BTreeMap;

use anyhow::Result;
use botbuster_logs::Position;
use serde::{Deserialize, Serialize};

use crate::state::Store;

pub enum Progress {
    Files(Vec<String>, Vec<Position>),
    Fleet(Cursors),
}

impl Progress {
    pub fn save(&self, store: &Store) -> Result<()> {
        match self {
            Self::Files(patterns, positions) => store.remember("positions", &(patterns, positions)),
            Self::Fleet(cursors) => store.remember("fleet_cursors", cursors),
        }
    }
}

/// Where a worker resumes. This is stored as JSON: add fields only with defaults.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Cursors {
    pub stream_birth: i64,
    /// For each partition, the first message that may still be needed.
    pub sequences: BTreeMap<u32, u64>,
    /// For each shipper and partition, the number of the last batch that the detector has had.
    pub taken: BTreeMap<u64, BTreeMap<u32, u64>>,
}
