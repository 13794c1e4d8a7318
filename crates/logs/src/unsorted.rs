//! Files that are not in order of time: exports sorted newest first or by address, and CDN deliveries.

use std::collections::VecDeque;

use crate::batch::Batch;

/// The most requests, in bytes, that are held to sort a file.
const MAX_SORTED: usize = 512 << 20;
/// The detector itself copes with lines that are this late.
const LATE_MICROS: i64 = 120_000_000;

/// Counts late requests. The present is the latest time that three in a row have reached, so that
/// one absurd time does not make the rest late.
#[derive(Default)]
pub struct Lateness {
    present: i64,
    before: [i64; 2],
    pub late: u64,
}

impl Lateness {
    pub fn count(&mut self, batch: &Batch) {
        for time in (0..batch.len()).map(|index| batch.micros(index)) {
            self.present = self.present.max(time.min(self.before[0]).min(self.before[1]));
            self.before = [self.before[1], time];
            self.late += u64::from(time < self.present.saturating_sub(LATE_MICROS));
        }
    }
}

fn steps(batch: &Batch, wanted: std::cmp::Ordering) -> usize {
    (1..batch.len()).filter(|&index| batch.micros(index).cmp(&batch.micros(index - 1)) == wanted).count()
}

fn is_newest_first(batch: &Batch) -> bool {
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
    let (mut held, mut bytes, mut order) = (Vec::new(), 0, Vec::new());
    for mut batch in batches {
        batch.shrink();
        bytes += batch.bytes();
        if bytes > MAX_SORTED {
            return None;
        }
        order.extend((0..batch.len()).map(|index| (batch.micros(index), held.len() as u32, index as u32)));
        held.push(batch);
    }
    if held.first().is_some_and(is_newest_first) {
        order.reverse();
    }
    order.sort_by_key(|&(time, ..)| time);
    let copy = |places: &[(i64, u32, u32)]| {
        let mut batch = Batch::default();
        places.iter().for_each(|&(_, number, index)| batch.push(&held[number as usize].get(index as usize)));
        batch
    };
    Some(order.chunks(4096).map(copy).collect())
}
