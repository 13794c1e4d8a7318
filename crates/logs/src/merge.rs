//! The order of requests from several logs, whether they are read whole or followed.
//!
//! The next request comes from the log with the earliest time, and at a tie from the first such log.
//! Each log keeps its own order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::batch::Request;
pub use crate::queue::Parcel;
use crate::queue::Run;
use crate::twins::Twins;

const CHUNK: usize = 64;

/// A log that reads its requests into a [`crate::queue::Queue`].
pub trait Input {
    /// Reads as far as its queue needs, and returns the queue's time. `None` if it has no request for now.
    fn next_time(&mut self) -> Option<i64>;

    /// Takes a run from its queue.
    fn take(&mut self, is_due: impl Fn(i64) -> bool) -> Option<Run>;
}

/// The lesser goes first, so the order of these fields is the rule.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    time: i64,
    input: usize,
}

pub struct Merge<'a, I> {
    inputs: &'a mut [I],
    turns: BinaryHeap<Reverse<Turn>>,
}

impl<'a, I: Input> Merge<'a, I> {
    pub fn new(inputs: &'a mut [I]) -> Self {
        let turns =
            (0..inputs.len()).filter_map(|input| Some(Reverse(Turn { time: inputs[input].next_time()?, input })));
        Self { turns: turns.collect(), inputs }
    }

    /// The next runs, until they hold `enough` requests. Empty when no input has any.
    pub fn next_parcel(&mut self, enough: usize, twins: &mut Twins) -> Parcel {
        let (mut parcel, mut requests) = (Parcel::new(), 0);
        while requests < enough
            && let Some(Reverse(Turn { input, .. })) = self.turns.pop()
        {
            let rival = self.turns.peek();
            let is_due = |time| rival.is_none_or(|Reverse(rival)| Turn { time, input } < *rival);
            if let Some(run) = self.inputs[input].take(is_due) {
                requests += twins.pass(input, run, &mut parcel);
            }
            if let Some(time) = self.inputs[input].next_time() {
                self.turns.push(Reverse(Turn { time, input }));
            }
        }
        parcel
    }
}

/// Gives the requests of `parcel` to `each`, as many at a time as stay in the processor's cache.
pub fn in_chunks<E>(parcel: &Parcel, mut each: impl FnMut(&[Request<'_>]) -> Result<(), E>) -> Result<(), E> {
    let mut chunk = Vec::with_capacity(CHUNK);
    for (batch, range) in parcel {
        for index in range.clone() {
            chunk.push(batch.get(index));
            if chunk.len() == CHUNK {
                each(&chunk)?;
                chunk.clear();
            }
        }
    }
    each(&chunk)
}
