//! Puts late lines back in their place, within a stretch of the file that is held before it is given.
//!
//! HAProxy and Apache write a line when a request ends, with the time when it began, and `cat` joins logs that
//! overlap. Batches that are in order pass through untouched.

use std::collections::VecDeque;

use crate::batch::Batch;
use crate::unsorted::{self, MAX_SORTED, Present};

/// Bytes of requests that are held while no line has been late, and at most. All files share them.
const FIRST_ROOM: usize = 16 << 20;
const MOST_ROOM: usize = MAX_SORTED / 2;
/// Lines that are no later than this are not worth a sort: busy servers always write some.
pub const JITTER_MICROS: i64 = 10_000_000;
/// No request takes longer. A later line has a wrong time, unless this many in a row show that another log begins.
const LONGEST_MICROS: i64 = 3_600_000_000;
const NEW_LOG_LINES: u32 = 5;
/// A batch reserves memory for its whole block. One as small as this gives that back, since thousands may be held.
const SPARSE_BYTES: usize = 1 << 15;

pub struct Reorder {
    held: VecDeque<Batch>,
    bytes: usize,
    /// A batch is given once this many bytes are held.
    room: usize,
    most_room: usize,
    present: Present,
    /// Lines in a row that were later than [`LONGEST_MICROS`].
    strays: u32,
    must_sort: bool,
    has_given: bool,
}

impl Reorder {
    /// For one of `files` that are read together.
    pub fn one_of(files: usize) -> Self {
        Self::with_room(FIRST_ROOM / files, MOST_ROOM / files)
    }

    /// Holds nothing back.
    pub fn none() -> Self {
        Self::with_room(0, 0)
    }

    fn with_room(room: usize, most_room: usize) -> Self {
        let (held, present) = Default::default();
        Self { held, bytes: 0, room, most_room, present, strays: 0, must_sort: false, has_given: false }
    }

    /// Whether a file of `size` bytes is too large to be held whole as things stand, and not for [`Self::widen`].
    pub fn could_widen_to(&self, size: u64) -> bool {
        (self.room as u64 / 2..2 * self.most_room as u64).contains(&size)
    }

    pub fn widen(&mut self) {
        self.room = self.most_room;
    }

    /// A sort takes in twice the room, so that it is not repeated for every batch.
    pub fn needs_more(&self) -> bool {
        self.bytes <= if self.must_sort { 2 * self.room } else { self.room }
    }

    pub fn push(&mut self, mut batch: Batch) {
        if let Some(earliest) = self.earliest_late(&batch) {
            self.must_sort = true;
            // Lines that reach back over half of what is held may soon reach past it.
            if self.held.get(self.held.len() / 2).is_some_and(|middle| earliest < middle.micros(0)) {
                self.room = (2 * self.room).min(self.most_room);
            }
        }
        if batch.bytes() < SPARSE_BYTES {
            batch.shrink();
        }
        self.bytes += batch.bytes();
        self.held.push_back(batch);
    }

    pub fn pop(&mut self) -> Option<Batch> {
        if std::mem::take(&mut self.must_sort) {
            self.held = unsorted::sort(self.held.make_contiguous(), false);
        }
        self.has_given = true;
        self.held.pop_front().inspect(|batch| self.bytes -= batch.bytes())
    }

    /// The earliest time in `batch` that a sort should move.
    fn earliest_late(&mut self, batch: &Batch) -> Option<i64> {
        let mut earliest = i64::MAX;
        for time in batch.times_from(0) {
            let lateness = self.present.lateness(time);
            self.strays = if lateness > LONGEST_MICROS { self.strays + 1 } else { 0 };
            let is_new_log = self.strays == NEW_LOG_LINES;
            if is_new_log {
                (self.present, self.strays) = (Present::default(), 0);
            }
            // Once a part of one log is gone, sorting another into its rest would only cut it in two.
            if (JITTER_MICROS + 1..=LONGEST_MICROS).contains(&lateness) || (is_new_log && !self.has_given) {
                earliest = earliest.min(time);
            }
        }
        (earliest < i64::MAX).then_some(earliest)
    }
}
