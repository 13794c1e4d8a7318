//! Reads several files as one log, in order of time, while the caller works on what is ready.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};

use crate::source::{Outcome, Source};
use crate::{Batch, Options, Request};

/// A file's place in the merge is the earliest of this many lines, so an absurd time cannot stall it.
pub const LOOKAHEAD: usize = 5;
/// With more files than this, each is closed after a first look and opened again when its time comes.
const OPEN_AT_ONCE: usize = 16;
const REQUESTS_PER_PARCEL: usize = 4096;
const CHUNK: usize = 64;

/// Runs of requests, in order.
pub type Parcel = Vec<(Arc<Batch>, Range<usize>)>;

/// Gives the requests of `paths` to `each`, a few at a time, until it fails. The order in which the files are
/// named makes no difference. The bytes read from disk are added to `progress`.
pub fn read<E>(
    paths: &[PathBuf],
    options: &Options,
    progress: &Arc<AtomicU64>,
    mut each: impl FnMut(&[Request<'_>]) -> Result<(), E>,
) -> Result<Vec<Outcome>, E> {
    let (mut paths, options, progress) = (paths.to_vec(), options.clone(), progress.clone());
    paths.sort();
    let mut seen = std::collections::HashSet::new();
    paths.retain(|path| seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())));

    let (sender, parcels) = sync_channel(48);
    let queued = Arc::new(AtomicUsize::new(0));
    let sender = (sender, queued.clone());
    // Not a scoped thread: after a failure it may be waiting on standard input.
    let reader = std::thread::spawn(move || merge(&paths, &options, &progress, &sender));
    parcels
        .iter()
        .inspect(|_| _ = queued.fetch_sub(1, Ordering::Relaxed))
        .try_for_each(|parcel| in_chunks(&parcel, &mut each))?;
    Ok(reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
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

struct Cursor {
    source: Source,
    batch: Arc<Batch>,
    place: usize,
    /// The batch after this one, so that the lookahead can cross into it.
    following: Option<Batch>,
}

impl Cursor {
    fn open(path: &Path, options: &Options, progress: Arc<AtomicU64>) -> Self {
        let mut source = Source::open(path, options, progress);
        let (batch, following) = (Arc::new(source.next().unwrap_or_default()), source.next());
        Self { source, batch, place: 0, following }
    }

    fn time(&self) -> Option<i64> {
        let here = (self.place..self.batch.len()).map(|index| self.batch.micros(index));
        let after = self.following.iter().flat_map(|batch| (0..batch.len()).map(|index| batch.micros(index)));
        here.chain(after).take(LOOKAHEAD).min()
    }

    /// Takes at least one request, and those after it that are not later than `limit`.
    fn take(&mut self, limit: Option<i64>) -> (Arc<Batch>, Range<usize>) {
        let start = self.place;
        self.place = if limit.is_some() { start + 1 } else { self.batch.len() };
        while self.place < self.batch.len() && self.time() < limit {
            self.place += 1;
        }
        let run = (self.batch.clone(), start..self.place);
        if self.place == self.batch.len() {
            self.batch = Arc::new(std::mem::replace(&mut self.following, self.source.next()).unwrap_or_default());
            self.place = 0;
        }
        run
    }
}

fn merge(
    paths: &[PathBuf],
    options: &Options,
    progress: &Arc<AtomicU64>,
    (sender, queued): &(SyncSender<Parcel>, Arc<AtomicUsize>),
) -> Vec<Outcome> {
    let (mut cursors, mut due, mut outcomes) = (Vec::new(), BinaryHeap::new(), Vec::new());
    for (index, path) in paths.iter().enumerate() {
        let reopen = paths.len() > OPEN_AT_ONCE && path.is_file();
        let cursor = Cursor::open(path, options, if reopen { Arc::default() } else { progress.clone() });
        due.push(Reverse((cursor.time(), index)));
        cursors.push((!reopen).then_some(cursor));
    }
    let (mut parcel, mut requests) = (Parcel::new(), 0);
    while let Some(Reverse((_, index))) = due.pop() {
        let cursor = cursors[index].get_or_insert_with(|| Cursor::open(&paths[index], options, progress.clone()));
        cursor.source.hurry(queued.load(Ordering::Relaxed) < 2);
        if cursor.time().is_some() {
            let run = cursor.take(due.peek().and_then(|next| next.0.0));
            requests += run.1.len();
            parcel.push(run);
        }
        match cursor.time() {
            None => outcomes.extend(cursors[index].take().map(|cursor| cursor.source.close(&paths[index]))),
            time => due.push(Reverse((time, index))),
        }
        if requests >= REQUESTS_PER_PARCEL || due.is_empty() {
            requests = 0;
            queued.fetch_add(1, Ordering::Relaxed);
            if sender.send(std::mem::take(&mut parcel)).is_err() {
                break;
            }
        }
    }
    outcomes.sort_by(|a, b| a.path.cmp(&b.path));
    outcomes
}
