//! Cuts a stream into blocks of whole lines, in bounded memory.

use std::io::{self, Read};

use memchr::{memchr, memrchr};

use crate::document::Document;

/// A longer line is skipped. Servers cap a request's head far below it.
pub const MAX_LINE: usize = 1 << 20;
/// Blocks start small, so that a look at the start of many files is cheap.
const FIRST_READ: usize = 1 << 16;

pub enum Block {
    /// Whole lines, each with its line feed, except perhaps the last of a stream, or a long one of a JSON document.
    Lines(Vec<u8>),
    /// One line longer than [`MAX_LINE`].
    TooLong,
}

/// The lines of `block`, without their endings or the debris that joined and rotated files leave in front.
pub fn lines(block: &[u8]) -> impl Iterator<Item = &[u8]> {
    let unended = (!block.is_empty() && !block.ends_with(b"\n")).then_some(block.len());
    let mut start = 0;
    memchr::memchr_iter(b'\n', block).chain(unended).map(move |end| {
        let mut line = &block[std::mem::replace(&mut start, end + 1)..end];
        // Tabs stay: they may be empty cells.
        while let [0 | b' ' | b'\r', rest @ ..] | [0xef, 0xbb, 0xbf, rest @ ..] | [rest @ .., b' ' | b'\r' | 0] = line {
            line = rest;
        }
        line
    })
}

/// One of the [`lines`] of `block`, with the spaces that stood in front of it.
pub fn with_indent<'a>(block: &'a [u8], line: &[u8]) -> &'a [u8] {
    let start = line.as_ptr().addr() - block.as_ptr().addr();
    let indent = block[..start].iter().rev().take_while(|&&byte| byte == b' ').count();
    &block[start - indent..start + line.len()]
}

#[derive(Default)]
pub struct Blocks {
    /// Bytes that were read and not yet handed out.
    pending: Vec<u8>,
    skipping: bool,
    read_size: usize,
    error: Option<io::Error>,
    /// Lines end in a bare carriage return, as old Macintosh exports do. Settled by the first read.
    mac_endings: Option<bool>,
    /// It is a JSON document, whose long lines are given in parts. Settled by the first read too.
    is_document: Option<bool>,
}

impl Blocks {
    /// The next block, or `None` when `stream` has no further whole line for now. The lines that
    /// came before an error are returned before it.
    pub fn next(&mut self, stream: &mut impl Read) -> io::Result<Option<Block>> {
        loop {
            if let Some(block) = self.cut() {
                return Ok(Some(block));
            }
            if let Some(error) = self.error.take() {
                return Err(error);
            }
            if self.fill(stream) == 0 && self.error.is_none() {
                return Ok(None);
            }
        }
    }

    /// The last line of a stream that ends without a line feed.
    pub fn rest(&mut self) -> Option<Block> {
        if std::mem::take(&mut self.skipping) {
            return Some(Block::TooLong);
        }
        (!self.pending.is_empty()).then(|| Block::Lines(std::mem::take(&mut self.pending)))
    }

    /// How many bytes were read past the last block.
    pub fn unread(&self) -> usize {
        self.pending.len()
    }

    fn fill(&mut self, stream: &mut impl Read) -> usize {
        self.read_size = (self.read_size * 2).clamp(FIRST_READ, MAX_LINE);
        let start = self.pending.len();
        self.pending.reserve(self.read_size);
        self.error = stream.take(self.read_size as u64).read_to_end(&mut self.pending).err();
        let new = &mut self.pending[start..];
        let read = new.len();
        let bare_returns = || memchr(b'\n', new).is_none() && memchr(b'\r', &new[..read - 1]).is_some();
        if read > 0 && *self.mac_endings.get_or_insert_with(bare_returns) {
            new.iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        }
        if read > 0 {
            self.is_document.get_or_insert_with(|| Document::at_start(new).is_some());
        }
        // `copytruncate` leaves a hole of zeros, of any size, in front of the next line.
        if !self.skipping && self.pending.first() == Some(&0) {
            self.pending.drain(..self.pending.iter().take_while(|&&byte| byte == 0).count());
        }
        read
    }

    fn cut(&mut self) -> Option<Block> {
        if self.is_document == Some(true) && self.pending.len() > MAX_LINE {
            return Some(Block::Lines(std::mem::take(&mut self.pending)));
        }
        match memchr(b'\n', &self.pending) {
            Some(end) if self.skipping || end > MAX_LINE => {
                self.pending.drain(..=end);
                self.skipping = false;
                Some(Block::TooLong)
            }
            Some(_) => {
                let rest = self.pending.split_off(memrchr(b'\n', &self.pending)? + 1);
                Some(Block::Lines(std::mem::replace(&mut self.pending, rest)))
            }
            None => {
                if self.skipping || self.pending.len() > MAX_LINE {
                    self.skipping = true;
                    self.pending.clear();
                }
                None
            }
        }
    }
}
