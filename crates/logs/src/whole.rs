//! Reads whole files as one log, while the caller works on what is ready.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};

use crate::batch::Request;
use crate::merge::{Input, Merge, Parcel, in_chunks};
use crate::names;
use crate::parser::Options;
use crate::queue::{Queue, Run};
use crate::reorder::Reorder;
use crate::source::{Outcome, Source};
use crate::twins::Twins;

/// With more files than this, each is closed after a first look and opened again when its time comes.
const OPEN_AT_ONCE: usize = 16;
const REQUESTS_PER_PARCEL: usize = 4096;
/// Reading goes on this far while the caller is busy with a decision.
const QUEUED_PARCELS: usize = 24;

/// Gives the requests of `paths` to `each`, a few at a time, until it fails. The order in which the files are
/// named makes no difference. The bytes read from disk are added to `progress`.
pub fn read<E>(
    paths: &[PathBuf],
    options: &Options,
    progress: &Arc<AtomicU64>,
    mut each: impl FnMut(&[Request<'_>]) -> Result<(), E>,
) -> Result<Vec<Outcome>, E> {
    let mut paths = paths.to_vec();
    paths.sort();
    let mut seen = HashSet::new();
    paths.retain(|path| seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())));

    let (sender, parcels) = sync_channel(QUEUED_PARCELS);
    let queued = Arc::new(AtomicUsize::new(0));
    let reader =
        Reader { options: options.clone(), progress: progress.clone(), queued: queued.clone(), files: paths.len() };
    // Not a scoped thread: after a failure it may be waiting on standard input.
    let thread = std::thread::spawn(move || reader.send_all(&paths, &sender));
    parcels
        .iter()
        .inspect(|_| _ = queued.fetch_sub(1, Ordering::Relaxed))
        .try_for_each(|parcel| in_chunks(&parcel, &mut each))?;
    Ok(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}

struct Reader {
    options: Options,
    progress: Arc<AtomicU64>,
    /// Parcels that the caller has yet to take.
    queued: Arc<AtomicUsize>,
    files: usize,
}

impl Reader {
    fn send_all(&self, paths: &[PathBuf], sender: &SyncSender<Parcel>) -> Vec<Outcome> {
        let too_many = paths.len() > OPEN_AT_ONCE;
        let paths = paths.iter().map(PathBuf::as_path);
        let file = |(path, name)| WholeFile::new(self, path, name, too_many);
        let mut files: Vec<_> = paths.clone().zip(names::of_several(paths)).map(file).collect();
        let (mut merge, mut twins) = (Merge::new(&mut files), Twins::default());
        loop {
            let parcel = merge.next_parcel(REQUESTS_PER_PARCEL, &mut twins);
            self.queued.fetch_add(1, Ordering::Relaxed);
            if parcel.is_empty() || sender.send(parcel).is_err() {
                return files.into_iter().filter_map(|file| file.outcome).collect();
            }
        }
    }

    /// The time at which a file begins. This look does not count as progress.
    fn first_time(&self, path: &Path) -> Option<i64> {
        let mut queue = Queue::default();
        Source::open(path, &self.options, Arc::default(), Reorder::none()).fill(&mut queue);
        queue.time()
    }
}

struct WholeFile<'a> {
    reader: &'a Reader,
    path: &'a Path,
    /// The time at which it begins, while it is kept closed.
    closed_until: Option<i64>,
    source: Option<Box<Source>>,
    queue: Queue,
    /// Set once it has been read to its end.
    outcome: Option<Outcome>,
}

impl<'a> WholeFile<'a> {
    fn new(reader: &'a Reader, path: &'a Path, name: Option<Arc<str>>, keep_closed: bool) -> Self {
        // A pipe cannot be read twice.
        let closed_until = if keep_closed && path.is_file() { reader.first_time(path) } else { None };
        let mut queue = Queue::default();
        queue.log = name;
        Self { reader, path, closed_until, source: None, queue, outcome: None }
    }

    fn read_ahead(&mut self) {
        if self.outcome.is_some() || !self.queue.needs_more() {
            return;
        }
        let Reader { options, progress, queued, files } = self.reader;
        let mut source = self
            .source
            .take()
            .unwrap_or_else(|| Source::open(self.path, options, progress.clone(), Reorder::one_of(*files)).into());
        source.use_all_cores(queued.load(Ordering::Relaxed) < 2);
        source.fill(&mut self.queue);
        if self.queue.needs_more() {
            self.outcome = Some(source.close(self.path));
        } else {
            self.source = Some(source);
        }
    }
}

impl Input for WholeFile<'_> {
    fn next_time(&mut self) -> Option<i64> {
        self.closed_until.or_else(|| {
            self.read_ahead();
            self.queue.time()
        })
    }

    fn take(&mut self, is_due: impl Fn(i64) -> bool) -> Option<Run> {
        self.closed_until = None;
        self.read_ahead();
        self.queue.take(is_due)
    }
}
