//! Files that are not in order of time: exports sorted newest first or by address, and CDN deliveries.

use std::collections::VecDeque;

use crate::batch::Batch;

/// The most requests, in bytes, that are held to sort a file.
pub const MAX_SORTED: usize = 512 << 20;
/// The detector itself copes with lines that are this late.
pub const LATE_MICROS: i64 = 120_000_000;

/// The latest time that three requests in a row have reached, so that one absurd time does not make the rest late.
#[derive(Default)]
pub struct Present {
    time: i64,
    before: [i64; 2],
}

impl Present {
    /// Takes the next request's time, and returns how far it is behind.
    pub fn lateness(&mut self, time: i64) -> i64 {
        self.time = self.time.max(time.min(self.before[0]).min(self.before[1]));
        self.before = [self.before[1], time];
        self.time.saturating_sub(time)
    }
}

/// Counts late requests.
#[derive(Default)]
pub struct Lateness {
    present: Present,
    pub late: u64,
}

impl Lateness {
    pub fn count(&mut self, batch: &Batch) {
        self.late += batch.times_from(0).filter(|&time| self.present.lateness(time) > LATE_MICROS).count() as u64;
    }
}

fn steps(batch: &Batch, wanted: std::cmp::Ordering) -> usize {
    (1..batch.len()).filter(|&index| batch.micros(index).cmp(&batch.micros(index - 1)) == wanted).count()
}

pub fn is_newest_first(batch: &Batch) -> bool {
    steps(batch, std::cmp::Ordering::Less) >= 2 + 10 * steps(batch, std::cmp::Ordering::Greater)
}

/// Whether a file that begins with `batch` must be sorted.
pub fn is_unsorted(batch: &Batch) -> bool {
    let mut lateness = Lateness::default();
    lateness.count(batch);
    is_newest_first(batch) || lateness.late as usize > 10 + batch.len() / 10
}

/// `None` if they are too many.
pub fn sorted(batches: impl Iterator<Item = Batch>) -> Option<VecDeque<Batch>> {
    let (mut held, mut bytes) = (Vec::new(), 0);
    for mut batch in batches {
        batch.shrink();
        bytes += batch.bytes();
        if bytes > MAX_SORTED {
            return None;
        }
        held.push(batch);
    }
    Some(sort(&held, held.first().is_some_and(is_newest_first)))
}

/// Requests of the same time keep their order, which is from the end if the file `is_backwards`.
pub fn sort(held: &[Batch], is_backwards: bool) -> VecDeque<Batch> {
    let mut order = Vec::with_capacity(held.iter().map(Batch::len).sum());
    for (number, batch) in (0..).zip(held) {
        order.extend(batch.times_from(0).zip(0..).map(|(time, index)| (time, number, index)));
    }
    if is_backwards {
        order.reverse();
    }
    order.sort_by_key(|&(time, ..)| time);
    let copy = |places: &[(i64, u32, u32)]| {
        let mut batch = Batch::default();
        places.iter().for_each(|&(_, number, index)| batch.push(&held[number as usize].get(index as usize)));
        batch.shrink();
        batch
    };
    order.chunks(4096).map(copy).collect()
}
