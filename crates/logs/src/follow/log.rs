//! One followed log: its file if it has one, and the requests that are read and not yet given.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use memchr::{memchr, memrchr};

use super::handle::{Handle, Stamp, TAIL};
use super::position::{Likeness, Position, resolved};
use crate::batch::Batch;
use crate::blocks::{Block, MAX_LINE};
use crate::document::Document;
use crate::merge::Input;
use crate::parser::{Options, Parser};
use crate::queue::{Queue, Run};
use crate::tally::Tally;
use crate::{probe, unsorted};

/// A log that has no name any more is kept this long after its last line: a server may still have it open.
const LINGER: Duration = Duration::from_secs(300);
/// The recent past is this long, in at most this many bytes.
const RECENT_S: i64 = 1800;
const RECENT_BYTES: u64 = 256 << 20;
/// A file that is out of order when it is first read is sorted, if it has at most this many bytes.
const SORTED_BYTES: u64 = 256 << 20;
/// A writer ends a row at once. A quote that is open at the end of the file for this long is a stray one.
const QUOTE_PATIENCE: Duration = Duration::from_secs(2);
const SAMPLE: usize = 1 << 16;

pub struct Log {
    pub handle: Option<Handle>,
    /// The end of what was read.
    pub read: Position,
    pub progress: Progress,
    queue: Queue,
    /// The blocks that the requests in `queue` came from.
    blocks: VecDeque<QueuedBlock>,
    parser: Parser,
    options: Options,
    in_long_line: bool,
    midway: Option<Midway>,
    last_seen: Instant,
}

/// What reading has met since this was last taken.
#[derive(Default)]
pub struct Progress {
    pub bytes: u64,
    pub tally: Tally,
    pub troubles: Vec<(PathBuf, String)>,
}

/// The parser holds lines back, so a restart must read them again.
struct Midway {
    resume: Position,
    since: Instant,
}

struct QueuedBlock {
    /// Where to resume so as to give the rest of it.
    resume: Position,
    requests_left: usize,
    /// It is all that the file held at first, in order of time.
    is_sorted: bool,
}

impl Log {
    pub fn new(read: Position, options: &Options) -> Self {
        Self {
            handle: None,
            read,
            progress: Progress::default(),
            queue: Queue::default(),
            blocks: VecDeque::new(),
            parser: Parser::new(options),
            options: options.clone(),
            in_long_line: false,
            midway: None,
            last_seen: Instant::now(),
        }
    }

    pub fn position(&self) -> Position {
        let position = self.blocks.front().map_or(self.resume(), |block| &block.resume);
        Position { path: self.read.path.clone(), head: self.read.head.clone(), ..position.clone() }
    }

    /// Where to resume so as to give what has not been queued.
    fn resume(&self) -> &Position {
        self.midway.as_ref().map_or(&self.read, |midway| &midway.resume)
    }

    pub fn backlog(&self) -> u64 {
        let plain = self.handle.as_ref().filter(|handle| !handle.is_packed());
        plain.map_or(0, |handle| handle.stamp.size.saturating_sub(self.read.offset))
    }

    pub fn is_within_sorted(&self) -> bool {
        self.blocks.front().is_some_and(|block| block.is_sorted && block.resume.given > 0)
    }

    pub fn holds(&self, stamp: Stamp) -> bool {
        self.read.finished == Some(stamp) || self.handle.as_ref().is_some_and(|handle| handle.stamp.file == stamp.file)
    }

    pub fn seen(&mut self) {
        self.last_seen = Instant::now();
    }

    pub fn is_gone(&self) -> bool {
        self.blocks.is_empty() && self.last_seen.elapsed() > LINGER
    }

    /// Reads on in `handle`, which has this log's content, unless the present file has more.
    pub fn adopt(&mut self, mut handle: Handle, path: &Path) -> io::Result<()> {
        self.seen();
        if self.handle.as_ref().is_some_and(|own| handle.is_packed() || own.end() >= handle.end()) {
            return Ok(());
        }
        if self.read.offset > 0 && self.parser.is_unsettled() {
            // The header or the format is at the start.
            let start = handle.read(handle.start, SAMPLE)?;
            self.parser.parse(&Block::Lines(start[..memrchr(b'\n', &start).unwrap_or(0)].into()));
            self.parser.jump();
            self.parser.tally = Tally { warnings: std::mem::take(&mut self.parser.tally.warnings), ..Tally::default() };
        }
        (self.read.path, self.read.finished, self.handle) = (resolved(path), None, Some(handle));
        Ok(())
    }

    /// Gives the requests that are read from now on `name` as their log's.
    pub fn set_name(&mut self, name: Option<Arc<str>>) {
        self.queue.log = name;
    }

    /// Lets the file go if it no longer holds this log, as after `copytruncate`.
    pub fn check(&mut self) {
        self.handle.take_if(|handle| handle.refresh().is_err() || self.read.likeness(handle) != Likeness::Same);
        if let Some(handle) = &self.handle {
            self.read.head.clone_from(&handle.head);
        }
    }

    /// Reads until the queue needs no more, or the file ends.
    fn read_ahead(&mut self) {
        if let Some(size) = self.unsorted_past() {
            self.enqueue_sorted(size);
        }
        while self.queue.needs_more() {
            let resume = self.resume().clone();
            match self.next_block() {
                Ok(Some(block)) => {
                    let batches = self.parse(|parser| parser.parse(&block));
                    self.enqueue(batches, resume, false);
                }
                Ok(None) if self.midway.as_ref().is_some_and(|midway| midway.since.elapsed() > QUOTE_PATIENCE) => {
                    let batches = self.parse(Parser::release_rows);
                    return self.enqueue(batches, resume, false);
                }
                Ok(None) => return,
                Err(error) => return self.note_trouble(error.to_string()),
            }
        }
    }

    /// The file's size, if none of it has been read and it must be sorted.
    fn unsorted_past(&self) -> Option<u64> {
        let size = self.handle.as_ref().filter(|_| self.read.offset == 0 && self.read.given == 0)?.end();
        let goes_back = || probe::goes_back(self.read.path.as_ref(), size, &self.options).unwrap_or(false);
        (size <= SORTED_BYTES && goes_back()).then_some(size)
    }

    fn enqueue_sorted(&mut self, size: u64) {
        let (resume, mut batches) = (self.read.clone(), Vec::new());
        // An error is met again, and noted, when reading goes on.
        while self.read.offset < size
            && let Ok(Some(block)) = self.next_block()
        {
            batches.extend(self.parse(|parser| parser.parse(&block)));
        }
        let is_backwards = batches.first().is_some_and(unsorted::is_newest_first);
        self.enqueue(unsorted::sort(&batches, is_backwards), resume, true);
    }

    fn parse(&mut self, step: impl FnOnce(&mut Parser) -> Vec<Batch>) -> Vec<Batch> {
        let batches = step(&mut self.parser);
        let tally = std::mem::take(&mut self.parser.tally);
        if let Some((_, why)) = tally.first_skipped {
            self.note_trouble(format!("a line was skipped because {why}"));
        }
        self.progress.tally.extend(&tally);
        batches
    }

    /// Queues `batches`, which were read from `resume` on.
    fn enqueue(&mut self, batches: impl IntoIterator<Item = Batch>, resume: Position, is_sorted: bool) {
        let queued = self.queue.len();
        batches.into_iter().for_each(|batch| self.queue.push(batch));
        // After a restart, the first requests may have been given already.
        let parsed = self.queue.len() - queued;
        let given = self.read.given.min(self.queue.len());
        self.read.given -= given;
        self.queue.skip(given);
        let since = self.midway.take().map_or_else(Instant::now, |midway| midway.since);
        self.midway = self.parser.is_midway().then(|| {
            let resume = Position { given: resume.given + parsed.saturating_sub(given), ..resume.clone() };
            // Rows that came out show that the quote which is open now is another.
            Midway { resume, since: if parsed > 0 { Instant::now() } else { since } }
        });
        if self.queue.len() > queued {
            self.blocks.push_back(QueuedBlock { resume, requests_left: self.queue.len() - queued, is_sorted });
        }
    }

    fn note_trouble(&mut self, why: String) {
        self.progress.troubles.push((self.read.path.clone().into(), why));
    }

    fn next_block(&mut self) -> io::Result<Option<Block>> {
        let Some(handle) = &mut self.handle else { return Ok(None) };
        let offset = self.read.offset.max(handle.start);
        let mut bytes = handle.read(offset, MAX_LINE + 1)?;
        let (length, block) = match memchr(b'\n', &bytes) {
            Some(end) if self.in_long_line => (end + 1, Some(Block::TooLong)),
            Some(end) => (memrchr(b'\n', &bytes).unwrap_or(end) + 1, None),
            None if bytes.len() > MAX_LINE && Document::at_start(&handle.head).is_some() => (bytes.len(), None),
            None if bytes.len() > MAX_LINE => (bytes.len(), Some(Block::Lines(Vec::new()))),
            None => {
                self.read.finished = self.handle.take_if(|handle| handle.is_packed()).map(|handle| handle.stamp);
                return Ok(None);
            }
        };
        // What was read counts only if the file was not truncated and written again meanwhile.
        self.check();
        if self.handle.is_none() {
            return Ok(None);
        }
        bytes.truncate(length);
        self.in_long_line = block.is_some() && !bytes.ends_with(b"\n");
        self.progress.bytes += offset + length as u64 - self.read.offset;
        self.read.offset = offset + length as u64;
        self.read.tail = bytes[length.saturating_sub(TAIL)..].into();
        self.seen();
        Ok(block.or(Some(Block::Lines(bytes))))
    }
}

impl Input for Log {
    fn next_time(&mut self) -> Option<i64> {
        self.read_ahead();
        self.queue.time()
    }

    fn take(&mut self, is_due: impl Fn(i64) -> bool) -> Option<Run> {
        let run = self.queue.take(is_due)?;
        // A run lies within one batch, and so within one block.
        let block = self.blocks.front_mut()?;
        block.resume.given += run.range.len();
        block.requests_left -= run.range.len();
        self.blocks.pop_front_if(|block| block.requests_left == 0);
        Some(run)
    }
}

/// The offset of a line that is at least [`RECENT_S`] older than the file's last.
pub fn recent_past(handle: &mut Handle, options: &Options) -> io::Result<u64> {
    if handle.is_packed() {
        return Ok(handle.end());
    }
    // A document cannot be read from its middle.
    if handle.end() <= RECENT_BYTES && Document::at_start(&handle.head).is_some() {
        return Ok(0);
    }
    let (mut parser, size) = (Parser::new(options), handle.end());
    let mut look = |offset: u64| -> io::Result<(u64, Option<i64>)> {
        let bytes = handle.read(offset, SAMPLE)?;
        let start = if offset == 0 { 0 } else { memchr(b'\n', &bytes).map_or(0, |at| at + 1) };
        let batches = parser.parse(&Block::Lines(bytes[start..].into()));
        parser.jump();
        let mut times: Vec<i64> = batches.iter().flat_map(Batch::iter).map(|request| request.seconds()).collect();
        times.sort_unstable();
        Ok((offset + start as u64, times.get(times.len() / 2).copied()))
    };
    look(0)?;
    let mut back = SAMPLE as u64;
    let (_, end) = look(size.saturating_sub(back))?;
    loop {
        back = (back * 3 / 2).min(RECENT_BYTES);
        let (offset, time) = look(size.saturating_sub(back))?;
        if back >= size.min(RECENT_BYTES) || time.zip(end).is_some_and(|(time, end)| time + RECENT_S <= end) {
            return Ok(offset);
        }
    }
}
