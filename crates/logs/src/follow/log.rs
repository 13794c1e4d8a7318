//! One followed log: its file if it has one, and the requests that are read and not yet given.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use memchr::{memchr, memrchr};

use super::handle::{Handle, Stamp, TAIL};
use super::position::{Likeness, Position, resolved};
use crate::merge::LOOKAHEAD;
use crate::{Batch, Block, MAX_LINE, Options, Parser, Tally};

/// A log that has no name any more is kept this long after its last line: a server may still have it open.
const LINGER: Duration = Duration::from_secs(300);
/// The recent past is this long, in at most this many bytes.
const RECENT_S: i64 = 1800;
const RECENT_BYTES: u64 = 256 << 20;
const SAMPLE: usize = 1 << 16;

pub struct Log {
    pub handle: Option<Handle>,
    /// The end of what was read, and the start of what is in `ready`.
    pub read: Position,
    unread: Position,
    ready: VecDeque<Arc<Batch>>,
    place: usize,
    parser: Parser,
    in_long_line: bool,
    last_seen: Instant,
}

impl Log {
    pub fn new(read: Position, options: &Options) -> Self {
        let (unread, parser, last_seen) = (read.clone(), Parser::new(options), Instant::now());
        Self { handle: None, read, unread, ready: VecDeque::new(), place: 0, parser, in_long_line: false, last_seen }
    }

    pub fn position(&self) -> Position {
        let position = if self.ready.is_empty() { &self.read } else { &self.unread };
        Position { path: self.read.path.clone(), head: self.read.head.clone(), ..position.clone() }
    }

    pub fn backlog(&self) -> u64 {
        let plain = self.handle.as_ref().filter(|handle| !handle.is_packed());
        plain.map_or(0, |handle| handle.stamp.size.saturating_sub(self.read.offset))
    }

    pub fn holds(&self, stamp: Stamp) -> bool {
        self.read.finished == Some(stamp) || self.handle.as_ref().is_some_and(|handle| handle.stamp.file == stamp.file)
    }

    pub fn seen(&mut self) {
        self.last_seen = Instant::now();
    }

    pub fn is_gone(&self) -> bool {
        self.ready.is_empty() && self.last_seen.elapsed() > LINGER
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
            self.parser.tally = Tally::default();
        }
        (self.read.path, self.read.finished, self.handle) = (resolved(path), None, Some(handle));
        Ok(())
    }

    /// Lets the file go if it no longer holds this log, as after `copytruncate`.
    pub fn check(&mut self) {
        self.handle.take_if(|handle| handle.refresh().is_err() || self.read.likeness(handle) != Likeness::Same);
        if let Some(handle) = &self.handle {
            self.read.head.clone_from(&handle.head);
        }
    }

    /// Reads until a request is ready or the file ends. Returns how many bytes that took.
    pub fn refill(&mut self, tally: &mut Tally, troubles: &mut Vec<(PathBuf, String)>) -> u64 {
        let start = self.read.offset;
        while self.ready.is_empty() {
            self.unread.clone_from(&self.read);
            let read = self
                .next_block()
                .inspect_err(|error| troubles.push((self.read.path.clone().into(), error.to_string())));
            let Ok(Some(block)) = read else { break };
            self.ready =
                self.parser.parse(&block).into_iter().filter(|batch| !batch.is_empty()).map(Arc::new).collect();
            let counted = std::mem::take(&mut self.parser.tally);
            let trouble = |(_, why)| (self.read.path.clone().into(), format!("a line was skipped because {why}"));
            troubles.extend(counted.first_skipped.map(trouble));
            tally.extend(&counted);
            while let Some(batch) = self.ready.front().filter(|_| self.read.given > 0) {
                self.place = self.read.given.min(batch.len());
                self.read.given -= self.place;
                self.drop_spent();
            }
        }
        self.read.offset - start
    }

    fn next_block(&mut self) -> io::Result<Option<Block>> {
        let Some(handle) = &mut self.handle else { return Ok(None) };
        let offset = self.read.offset.max(handle.start);
        let mut bytes = handle.read(offset, MAX_LINE + 1)?;
        let (length, block) = match memchr(b'\n', &bytes) {
            Some(end) if self.in_long_line => (end + 1, Some(Block::TooLong)),
            Some(end) => (memrchr(b'\n', &bytes).unwrap_or(end) + 1, None),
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
        self.in_long_line = !bytes.ends_with(b"\n");
        self.read.offset = offset + length as u64;
        self.read.tail = bytes[length.saturating_sub(TAIL)..].into();
        self.seen();
        Ok(block.or(Some(Block::Lines(bytes))))
    }

    /// The time of its next request, in a way that one absurd time does not move.
    pub fn time(&self) -> Option<i64> {
        let batch = self.ready.front()?;
        (self.place..batch.len()).take(LOOKAHEAD).map(|index| batch.micros(index)).min()
    }

    /// Takes the next request, which must be there, and those after it up to the time `limit`.
    pub fn take(&mut self, limit: Option<i64>) -> (Arc<Batch>, Range<usize>) {
        let (batch, start) = (self.ready[0].clone(), self.place);
        self.place = if limit.is_some() { start + 1 } else { batch.len() };
        while self.place < batch.len() && self.time() <= limit {
            self.place += 1;
        }
        let range = start..self.place;
        self.unread.given += range.len();
        self.drop_spent();
        (batch, range)
    }

    fn drop_spent(&mut self) {
        if self.ready.pop_front_if(|batch| batch.len() == self.place).is_some() {
            self.place = 0;
        }
    }
}

/// The offset of a line that is at least [`RECENT_S`] older than the file's last.
pub fn recent_past(handle: &mut Handle, options: &Options) -> io::Result<u64> {
    if handle.is_packed() {
        return Ok(handle.end());
    }
    let (mut parser, size) = (Parser::new(options), handle.end());
    let mut look = |offset: u64| -> io::Result<(u64, Option<i64>)> {
        let bytes = handle.read(offset, SAMPLE)?;
        let start = if offset == 0 { 0 } else { memchr(b'\n', &bytes).map_or(0, |at| at + 1) };
        let batches = parser.parse(&Block::Lines(bytes[start..].into()));
        let mut times: Vec<i64> = batches.iter().flat_map(Batch::iter).map(|request| request.seconds()).collect();
        times.sort_unstable();
        Ok((offset + start as u64, times.get(times.len() / 2).copied()))
    };
    look(0)?;
    let (mut back, end) = (SAMPLE as u64, look(size.saturating_sub(SAMPLE as u64))?.1);
    loop {
        back = (back * 3 / 2).min(RECENT_BYTES);
        let (offset, time) = look(size.saturating_sub(back))?;
        if back >= size.min(RECENT_BYTES) || time.zip(end).is_some_and(|(time, end)| time + RECENT_S <= end) {
            return Ok(offset);
        }
    }
}
