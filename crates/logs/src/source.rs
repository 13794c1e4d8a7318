//! One input file, read batch by batch.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::batch::Batch;
use crate::blocks::Blocks;
use crate::decode::{Stream, decode};
use crate::parser::{Options, Parser};
use crate::probe;
use crate::queue::Queue;
use crate::reorder::Reorder;
use crate::tally::Tally;
use crate::unsorted::{self, Lateness};

/// How the reading of one file went.
pub struct Outcome {
    pub path: PathBuf,
    pub tally: Tally,
    /// Requests that came minutes behind those before them, and could not be put in their place.
    pub late: u64,
    /// What stopped the reading early. The lines before it were used.
    pub error: Option<io::Error>,
}

pub struct Source {
    stream: Option<Stream>,
    blocks: Blocks,
    parser: Parser,
    ready: VecDeque<Batch>,
    reorder: Reorder,
    lateness: Lateness,
    error: Option<io::Error>,
}

struct Counted {
    stream: Stream,
    progress: Arc<AtomicU64>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.stream.read(buffer).inspect(|&bytes| _ = self.progress.fetch_add(bytes as u64, Ordering::Relaxed))
    }
}

impl Source {
    /// Opens `path`, or standard input for `-`, and adds the bytes that it reads to `progress`.
    pub fn open(path: &Path, options: &Options, progress: Arc<AtomicU64>, mut reorder: Reorder) -> Self {
        if let Some(file) = path.metadata().ok().filter(|file| path != "-" && file.is_file())
            && reorder.could_widen_to(file.len())
            && probe::goes_back(path, file.len(), options).unwrap_or(false)
        {
            reorder.widen();
        }
        let raw: io::Result<Stream> =
            if path == "-" { Ok(Box::new(io::stdin())) } else { File::open(path).map(|file| Box::new(file) as _) };
        let (stream, error) = match raw.and_then(|raw| decode(Box::new(Counted { stream: raw, progress }))) {
            Ok(stream) => (Some(stream), None),
            Err(error) => (None, Some(error)),
        };
        Self {
            stream,
            blocks: Blocks::default(),
            parser: Parser::new(options),
            ready: VecDeque::new(),
            reorder,
            lateness: Lateness::default(),
            error,
        }
    }

    /// Reads until `queue` needs no more, or the file ends.
    pub fn fill(&mut self, queue: &mut Queue) {
        while queue.needs_more()
            && let Some(batch) = self.next()
        {
            queue.push(batch);
        }
    }

    /// The next batch that is not empty.
    fn next(&mut self) -> Option<Batch> {
        while self.reorder.needs_more()
            && let Some(batch) = self.next_sorted_if_need_be()
        {
            self.reorder.push(batch);
        }
        self.reorder.pop().inspect(|batch| self.lateness.count(batch))
    }

    /// A file whose start shows no order is sorted whole.
    fn next_sorted_if_need_be(&mut self) -> Option<Batch> {
        let is_first = self.parser.tally.requests == 0;
        let mut batch = self.next_in_file()?;
        if is_first && unsorted::is_unsorted(&batch) {
            self.ready = unsorted::sorted([batch].into_iter().chain(std::iter::from_fn(|| self.next_in_file())))
                .unwrap_or_else(|| {
                    let why = "it is not in order of time, and is too large to sort in memory: sort it, or split it";
                    (self.stream, self.error, self.parser.tally.requests) = (None, Some(io::Error::other(why)), 0);
                    VecDeque::new()
                });
            batch = self.ready.pop_front()?;
        }
        Some(batch)
    }

    fn next_in_file(&mut self) -> Option<Batch> {
        while self.ready.is_empty() {
            let batches = match self.blocks.next(self.stream.as_mut()?) {
                Ok(Some(block)) => self.parser.parse(&block),
                end => {
                    (self.stream, self.error) = (None, end.err());
                    // What follows the last line feed of a damaged file may be half an address.
                    let last = self.blocks.rest().filter(|_| self.error.is_none());
                    let mut batches = last.map(|block| self.parser.parse(&block)).unwrap_or_default();
                    batches.extend(self.parser.finish());
                    batches
                }
            };
            self.ready.extend(batches.into_iter().filter(|batch| !batch.is_empty()));
        }
        self.ready.pop_front()
    }

    pub fn use_all_cores(&mut self, all: bool) {
        self.parser.use_all_cores = all;
    }

    pub fn close(self, path: &Path) -> Outcome {
        Outcome { path: path.into(), tally: self.parser.tally, late: self.lateness.late, error: self.error }
    }
}
