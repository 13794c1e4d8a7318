//! Turns the blocks of one file into batches of requests.

use memchr::{memchr, memmem};
use rayon::prelude::*;

use crate::batch::Batch;
use crate::blocks::{Block, lines, with_indent};
use crate::carrier::{Carrier, Lost, Unwrapper};
use crate::fields::{after, split};
use crate::formats::table::{CELL_BREAK, Table, W3C_HEADER};
use crate::formats::{Choice, Format};
use crate::layout::{Refusal, detect};
use crate::line::LineReader;
use crate::masks::Masks;
pub use crate::options::Options;
use crate::repeated_hour::RepeatedHour;
use crate::tally::Tally;
use crate::time::TimeReader;

/// A block is shared among the cores in pieces of about this many bytes.
const PIECE: usize = 1 << 16;

pub struct Parser {
    options: Options,
    /// Settled by the first block that has a readable line.
    format: Option<Format>,
    /// Outermost first, as are their unwrappers.
    carriers: Vec<Carrier>,
    unwrappers: Vec<Unwrapper>,
    /// The lines above the first that the unwrappers saw. `None` after a jump.
    lines_above: Option<u64>,
    /// A block that was refused ended inside a line, so the next begins with text that a client may have chosen.
    is_mid_line: bool,
    has_told_of_stray: bool,
    time: TimeReader,
    repeated_hour: RepeatedHour,
    masks: Masks,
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
            carriers: Vec::new(),
            unwrappers: Vec::new(),
            lines_above: Some(0),
            is_mid_line: false,
            has_told_of_stray: false,
            time,
            repeated_hour: RepeatedHour::default(),
            masks: Masks::default(),
            use_all_cores: true,
            tally: Tally::default(),
        }
    }

    pub(crate) fn is_unsettled(&self) -> bool {
        self.format.is_none()
    }

    /// Whether the blocks so far end inside a row, a record or a split line.
    pub(crate) fn is_midway(&self) -> bool {
        self.unwrappers.iter().any(Unwrapper::is_midway)
    }

    /// Call when the next block does not follow the last. The format is kept.
    pub(crate) fn jump(&mut self) {
        self.unwrappers = self.carriers.iter().cloned().map(Unwrapper::new).collect();
        (self.lines_above, self.is_mid_line, self.repeated_hour) = (None, false, RepeatedHour::default());
    }

    pub fn parse(&mut self, block: &Block) -> Vec<Batch> {
        let bytes = match block {
            Block::Lines(bytes) => bytes,
            Block::TooLong if self.unwrappers.is_empty() => {
                self.tally.count(Err(Lost::TooLong.reason()));
                self.lines_above = self.lines_above.map(|lines| lines + 1);
                return Vec::new();
            }
            // It takes its turn behind any lines that are held.
            Block::TooLong => &[Lost::TooLong.line(), b"\n"].concat(),
        };
        let Some(text) = self.settle(bytes) else { return Vec::new() };
        match self.unwrappers.first_mut().map(|outermost| outermost.unwrap(text)) {
            Some(unwrapped) => self.parse_unwrapped(unwrapped),
            None => self.parse_plain(text),
        }
    }

    /// The rows that were held behind a quote that is still open. Call when a growing file has stood still for a while.
    pub fn release_rows(&mut self) -> Vec<Batch> {
        if matches!(self.unwrappers.first(), Some(Unwrapper::Csv(_))) { self.parse_rest() } else { Vec::new() }
    }

    /// The requests that were held back. Call at the end of the file.
    pub fn finish(&mut self) -> Vec<Batch> {
        let batches = self.parse_rest();
        if self.unwrappers.iter().any(|unwrapper| matches!(unwrapper, Unwrapper::Lines(_)) && unwrapper.is_midway()) {
            // Its last piece was counted as a blank line.
            self.tally.lines = self.tally.lines.saturating_sub(1);
            self.tally.count(Err(Lost::Unfinished.reason()));
        }
        self.jump();
        batches
    }

    fn parse_rest(&mut self) -> Vec<Batch> {
        let rest = self.unwrappers.first_mut().map(Unwrapper::rest);
        rest.map(|rest| self.parse_unwrapped(rest)).unwrap_or_default()
    }

    /// `text` is out of the outermost carrier.
    fn parse_unwrapped(&mut self, text: Vec<u8>) -> Vec<Batch> {
        let text = self.unwrappers.iter_mut().skip(1).fold(text, |text, unwrapper| unwrapper.unwrap(&text));
        let lines_before = self.tally.lines;
        let had_skipped = self.tally.first_skipped.is_some();
        let batches = self.parse_plain(&text);
        match (&self.unwrappers[0], &mut self.tally.first_skipped) {
            // The tally counts records, and a warning must name a line.
            (Unwrapper::Json(records), Some((line, _))) if !had_skipped => {
                let origin = records.origins.get((*line - lines_before - 1) as usize);
                *line = origin.map_or(*line, |origin| origin + self.lines_above.unwrap_or(0));
            }
            (Unwrapper::Csv(rows), _) if let Some(stray) = rows.first_stray.filter(|_| !self.has_told_of_stray) => {
                let line = self.lines_above.map_or("a line".into(), |above| format!("line {}", above + stray));
                self.tally.warnings.push(format!("{line} opens a quote that is never closed, and is read as one row"));
                self.has_told_of_stray = true;
            }
            _ => {}
        }
        batches
    }

    fn parse_plain(&mut self, mut text: &[u8]) -> Vec<Batch> {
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
        self.repeated_hour.settle(&mut batches, || jiff::Timestamp::now().as_microsecond());
        self.tally.masked += batches.iter_mut().map(|batch| self.masks.mark(batch)).sum::<u64>();
        batches
    }

    /// Finds the format if need be. Returns the part of `block` that is to be read in it.
    fn settle<'a>(&mut self, mut block: &'a [u8]) -> Option<&'a [u8]> {
        if self.format.is_none() {
            let is_unended = !block.ends_with(b"\n");
            if self.is_mid_line {
                self.is_mid_line = !block.contains(&b'\n');
                block = after(block, b'\n');
            }
            let layout = match detect(block, &self.options) {
                Ok(layout) => layout,
                Err(Refusal { reason, message }) => {
                    lines(block).for_each(|line| self.tally.count(is_blank(line).then_some(()).ok_or(reason)));
                    self.tally.refusal = self.tally.refusal.take().or(message.map(Into::into));
                    self.lines_above = self.lines_above.map(|above| above + lines(block).count() as u64);
                    self.is_mid_line = is_unended && (self.is_mid_line || !block.is_empty());
                    return None;
                }
            };
            self.tally.understood = layout.note.map(Into::into);
            self.tally.warnings.extend(layout.warning);
            self.lines_above = self.lines_above.map(|above| above + layout.heading as u64);
            for _ in 0..layout.heading {
                block = after(block, b'\n');
                self.tally.count(Ok(()));
            }
            self.unwrappers = layout.carriers.iter().cloned().map(Unwrapper::new).collect();
            (self.format, self.carriers) = (Some(layout.format), layout.carriers);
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
                    Err(_) if let Some(lost) = Lost::of(line) => Err(lost.reason()),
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
