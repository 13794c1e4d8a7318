//! The requests of one log that have been read and not yet given.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use crate::batch::Batch;

/// A log's time is the earliest of this many requests, so that one absurd time cannot stall it.
const LOOKAHEAD: usize = 5;

/// Runs of requests, in order.
pub type Parcel = Vec<(Arc<Batch>, Range<usize>)>;

/// Requests that follow one another in a batch.
pub struct Run {
    pub batch: Arc<Batch>,
    pub range: Range<usize>,
}

#[derive(Default)]
pub struct Queue {
    /// The name that its requests get as their log's.
    pub log: Option<Arc<str>>,
    /// None of them is empty.
    batches: VecDeque<Arc<Batch>>,
    /// How many requests of the first batch are gone.
    taken: usize,
    len: usize,
}

impl Queue {
    pub fn push(&mut self, mut batch: Batch) {
        if !batch.is_empty() {
            batch.log.clone_from(&self.log);
            self.len += batch.len();
            self.batches.push_back(Arc::new(batch));
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether further requests could change [`Self::time`].
    pub fn needs_more(&self) -> bool {
        self.len < LOOKAHEAD
    }

    /// The time by which its next request is merged.
    pub fn time(&self) -> Option<i64> {
        let first = self.batches.front()?;
        let later = self.batches.iter().skip(1).flat_map(|batch| batch.times_from(0));
        first.times_from(self.taken).chain(later).take(LOOKAHEAD).min()
    }

    /// Takes the next request, and those after it in its batch while the log's time `is_due`.
    ///
    /// At a batch's end the lookahead is cut short. That can only end a run early, and the merge then asks again.
    pub fn take(&mut self, is_due: impl Fn(i64) -> bool) -> Option<Run> {
        let batch = self.batches.front()?.clone();
        let mut end = self.taken + 1;
        while batch.times_from(end).take(LOOKAHEAD).any(&is_due) {
            end += 1;
        }
        let range = self.taken..end;
        self.skip(range.len());
        Some(Run { batch, range })
    }

    /// Drops `count` requests, which must be there.
    pub fn skip(&mut self, count: usize) {
        self.len -= count;
        self.taken += count;
        while let Some(spent) = self.batches.pop_front_if(|batch| batch.len() <= self.taken) {
            self.taken -= spent.len();
        }
    }
}
