//! What identifies a log, and how far it has been read.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::handle::{Handle, Stamp};

/// This is stored by `watch`: add fields only with defaults.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Position {
    /// Where it was last seen, with links resolved.
    pub(super) path: String,
    /// Its first bytes, and those just before `offset`.
    pub(super) head: Vec<u8>,
    pub(super) tail: Vec<u8>,
    pub(super) offset: u64,
    /// Requests after `offset` that have been given already.
    pub(super) given: usize,
    /// The archive that holds it, once that has been read to its end.
    pub(super) finished: Option<Stamp>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Likeness {
    Different,
    /// It holds nothing but a part of what has been read.
    PartialCopy,
    Same,
}

impl Position {
    pub(super) fn new(path: &Path, handle: &Handle) -> Self {
        Self { path: resolved(path), head: handle.head.clone(), tail: Vec::new(), offset: 0, given: 0, finished: None }
    }

    pub(super) fn likeness(&self, handle: &Handle) -> Likeness {
        match handle.tail(self.offset) {
            _ if handle.head.iter().zip(&self.head).any(|(a, b)| a != b) => Likeness::Different,
            _ if handle.head.len() < self.head.len() => Likeness::PartialCopy,
            Ok(tail) if handle.is_packed() || tail.ends_with(&self.tail) => Likeness::Same,
            Ok(_) => Likeness::Different,
            Err(_) => Likeness::PartialCopy,
        }
    }
}

pub fn resolved(path: &Path) -> String {
    path.canonicalize().as_deref().unwrap_or(path).to_string_lossy().into()
}
