//! Turns the blocks of one file into batches of requests.

use memchr::{memchr, memmem};
use rayon::prelude::*;

use crate::batch::Batch;
use crate::blocks::{Block, lines, with_indent};
use crate::carrier::{self, Unwrapper};
use crate::fields::{Reason, after, split};
use crate::formats::table::{CELL_BREAK, Table, W3C_HEADER};
use crate::formats::{Choice, Format};
use crate::layout::{Refusal, detect};
use crate::line::LineReader;
pub use crate::options::Options;
use crate::tally::Tally;
use crate::time::TimeReader;

const TOO_LONG: Reason = "it is longer than 1 MiB";
/// A block is shared among the cores in pieces of about this many bytes.
const PIECE: usize = 1 << 16;

pub struct Parser {
    options: Options,
    /// Settled by the first block that has a readable line.
    format: Option<Format>,
    unwrappers: Vec<Unwrapper>,
    time: TimeReader,
    /// Whether to parse on all cores. That only slows a consumer that is already behind.
    pub(crate) use_all_cores: bool,
    pub tally: Tally,
}

impl Parser {
    pub fn new(options: &Options) -> Self {
        let time = TimeReader::new(options.time_zone.clone(), options.day_first);
        Self {
            options: options.clone(),
            format: None,
            unwrappers: Vec::new(),
            time,
            use_all_cores: true,
            tally: Tally::default(),
        }
    }

    pub(crate) fn is_unsettled(&self) -> bool {
        self.format.is_none()
    }

    pub fn parse(&mut self, block: &Block) -> Vec<Batch> {
        let Block::Lines(bytes) = block else {
            self.tally.count(Err(TOO_LONG));
            return Vec::new();
        };
        let Some(mut text) = self.settle(bytes) else { return Vec::new() };
        let unwrapped = self
            .unwrappers
            .iter_mut()
            .fold(None, |inner: Option<Vec<u8>>, unwrapper| Some(unwrapper.unwrap(inner.as_deref().unwrap_or(text))));
        text = unwrapped.as_deref().unwrap_or(text);
        let mut batches = Vec::new();
        // IIS repeats its header whenever it restarts, and the fields may differ.
        while matches!(&self.format, Some(Format::Table(table)) if table.w3c)
            && let Some(at) = memmem::find_iter(text, W3C_HEADER).find(|&at| at == 0 || text[at - 1] == b'\n')
        {
            batches.extend(self.parse_lines(&text[..at]));
            let (header, rest) = split(&text[at..], b'\n');
            self.tally.count(
                Table::w3c(header, &self.options.fields).map(|table| self.format = Some(Format::Table(table.into()))),
            );
            text = rest;
        }
        batches.extend(self.parse_lines(text));
        batches
    }

    /// Call at the end of the file.
    pub fn finish(&mut self) {
        if self.unwrappers.iter().any(Unwrapper::is_midway) {
            self.tally.lines -= 1;
            self.tally.count(Err("the file ends inside a quoted cell or a split line"));
        }
    }

    /// Finds the format if need be. Returns the part of `block` that is to be read in it.
    fn settle<'a>(&mut self, mut block: &'a [u8]) -> Option<&'a [u8]> {
        if self.format.is_none() {
            let layout = match detect(block, &self.options) {
                Ok(layout) => layout,
                Err(Refusal { reason, message }) => {
                    lines(block).for_each(|line| self.tally.count(is_blank(line).then_some(()).ok_or(reason)));
                    self.tally.refusal = self.tally.refusal.take().or(message.map(Into::into));
                    return None;
                }
            };
            self.tally.understood = layout.note.map(Into::into);
            for _ in 0..layout.heading {
                block = after(block, b'\n');
                self.tally.count(Ok(()));
            }
            self.unwrappers = layout.carriers.into_iter().map(Unwrapper::new).collect();
            self.format = Some(layout.format);
        }
        Some(block)
    }

    fn parse_lines(&mut self, mut text: &[u8]) -> Vec<Batch> {
        let Some(format) = &self.format else { return Vec::new() };
        if self.time.day_first.is_none() {
            let times = || lines(text).filter_map(|line| Some(format.parse(line).ok()?.moment().into_owned()));
            if times().next().is_some_and(|time| TimeReader::needs_order(&time)) {
                self.time.day_first = times().find_map(|time| TimeReader::proven_order(&time));
            }
        }
        let mut pieces = Vec::new();
        while !text.is_empty() {
            let end = text.get(PIECE..).and_then(|rest| memchr(b'\n', rest)).map_or(text.len(), |at| PIECE + at + 1);
            pieces.push(&text[..end]);
            text = &text[end..];
        }
        let mixed = matches!(self.options.format.choice, Choice::Detect) && format.may_be_mixed();
        let keeps_indent = matches!(format, Format::Template(template) if template.may_begin_blank());
        let read = |piece: &[u8]| {
            let (batch, tally) = (Batch::for_bytes(piece.len()), Tally::default());
            let (trusted, time) = (&self.options.trusted_proxies, self.time.clone());
            let mut reader = LineReader { format, mixed, trusted, time, batch, tally };
            for line in lines(piece) {
                let line = if keeps_indent { with_indent(piece, line) } else { line };
                let outcome = match reader.read(line) {
                    Err(_) if line == carrier::TOO_LONG => Err(TOO_LONG),
                    Err(_) if is_blank(line) => Ok(()),
                    outcome => outcome,
                };
                reader.tally.count(outcome);
            }
            reader.tally.requests = reader.batch.len() as u64;
            (reader.batch, reader.tally, reader.time)
        };
        let done: Vec<_> = if self.use_all_cores {
            pieces.into_par_iter().map(read).collect()
        } else {
            pieces.into_iter().map(read).collect()
        };
        let keep = |(batch, tally, time)| {
            self.tally.extend(&tally);
            self.time = time;
            batch
        };
        done.into_iter().map(keep).collect()
    }
}

/// Whether an unreadable line holds nothing that was lost: a comment or an empty row.
fn is_blank(line: &[u8]) -> bool {
    line.starts_with(b"#") || line.iter().all(|&byte| byte == CELL_BREAK || b" \t\x1a,;|".contains(&byte))
}
