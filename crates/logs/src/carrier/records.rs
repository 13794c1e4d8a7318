//! Takes the records out of a JSON document, one to a line, in bounded memory.
//!
//! A JSON library would refuse the whole document for one damaged record. Here a damaged record is counted, and the
//! next is read.

use super::lost::Lost;
use crate::blocks::MAX_LINE;
use crate::document::{Document, LIST_KEYS};
use crate::fields::{quoted, unescape};

/// No key of a list is longer.
const MAX_KEY: usize = 16;
/// A record that is nested deeper is given up.
const MAX_DEPTH: usize = 256;

pub struct Records {
    document: Document,
    /// The brackets that are open.
    open: Vec<u8>,
    in_string: bool,
    escaped: bool,
    /// The last byte that was no space, and the last string outside a record.
    last: u8,
    key: Vec<u8>,
    /// How many brackets are open between two records of the present list.
    list_depth: Option<usize>,
    /// Whether the outermost value has shown a list.
    has_list: bool,
    record: Option<Record>,
    /// The present line, counted from 1.
    line: u64,
    /// Nothing has come since a record was given up.
    has_given_up: bool,
    /// The rest of the line is passed over.
    is_junk: bool,
    /// For each line that was last given, the line of the document on which it began.
    pub origins: Vec<u64>,
}

struct Record {
    text: Vec<u8>,
    /// How many brackets were open before it.
    depth: usize,
    line: u64,
}

impl Records {
    pub fn new(document: Document) -> Self {
        Self {
            document,
            open: Vec::new(),
            in_string: false,
            escaped: false,
            last: 0,
            key: Vec::new(),
            list_depth: None,
            has_list: false,
            record: None,
            line: 1,
            has_given_up: false,
            is_junk: false,
            origins: Vec::new(),
        }
    }

    /// Whether what follows can be read only with what came before.
    pub fn is_midway(&self) -> bool {
        self.record.is_some() || (self.document != Document::Objects && !self.open.is_empty())
    }

    /// `block` may begin and end anywhere in a line.
    pub fn push(&mut self, block: &[u8], plain: &mut Vec<u8>) {
        self.origins.clear();
        for line in block.split_inclusive(|&byte| byte == b'\n') {
            if !self.in_string && line.trim_ascii_start().starts_with(b"{") {
                self.mend_before(line, plain);
            }
            for &byte in line {
                if !self.is_junk && byte != b'\n' {
                    self.step(byte, plain);
                }
            }
            if line.ends_with(b"\n") {
                // No string holds a line feed.
                if self.in_string {
                    self.give_up(plain);
                }
                (self.line, self.is_junk) = (self.line + 1, false);
            }
        }
    }

    /// Call at the end of the file.
    pub fn finish(&mut self, plain: &mut Vec<u8>) {
        self.origins.clear();
        if self.is_midway() {
            self.give_up(plain);
        }
    }

    /// A `line` that begins an object where none can stand shows that the one before was cut off.
    fn mend_before(&mut self, line: &[u8], plain: &mut Vec<u8>) {
        let is_wrapper = || line.starts_with(b"{") && Document::at_start(line) == Some(self.document);
        if self.document != Document::Objects && self.list_depth.is_some() && is_wrapper() {
            if !self.has_given_up {
                self.give_up(plain);
            }
            (self.open, self.list_depth) = (Vec::new(), None);
        } else if self.record.is_some() && self.open.last() == Some(&b'{') && self.last != b':' {
            self.give_up(plain);
        }
    }

    fn step(&mut self, byte: u8, plain: &mut Vec<u8>) {
        let is_between = self.record.is_none()
            && !self.in_string
            && (self.document == Document::Objects || self.open.is_empty() || self.list_depth == Some(self.open.len()));
        if is_between && !self.begin(byte) {
            self.is_junk = true;
            return self.give(Lost::NoRecord.line(), self.line, plain);
        }
        match &mut self.record {
            Some(record) if record.text.len() <= MAX_LINE => record.text.push(byte),
            None if self.in_string && byte != b'"' && self.key.len() <= MAX_KEY => self.key.push(byte),
            _ => {}
        }
        match byte {
            _ if std::mem::take(&mut self.escaped) => {}
            b'"' if self.in_string => self.in_string = false,
            _ if self.in_string => self.escaped = byte == b'\\',
            b'"' => {
                self.in_string = true;
                self.key.clear();
            }
            b'{' | b'[' if self.open.len() == MAX_DEPTH => {
                self.give_up(plain);
                self.is_junk = true;
            }
            b'{' | b'[' => self.enter(byte),
            b'}' | b']' => self.leave(plain),
            _ => {}
        }
        if !byte.is_ascii_whitespace() {
            (self.last, self.has_given_up) = (byte, false);
        }
    }

    /// Takes a byte that stands between records, and may begin one. Returns false if it has no place there.
    fn begin(&mut self, byte: u8) -> bool {
        let opener = if self.document == Document::Loki { b'[' } else { b'{' };
        if byte == opener && (self.document == Document::Objects || self.list_depth.is_some()) {
            self.record = Some(Record { text: Vec::new(), depth: self.open.len(), line: self.line });
        }
        // Besides punctuation, a byte order mark or another program's debris.
        b"[]{},".contains(&byte) || !byte.is_ascii_graphic()
    }

    fn enter(&mut self, bracket: u8) {
        self.open.push(bracket);
        let is_list_key = || match self.document {
            Document::Objects => false,
            Document::Listed => LIST_KEYS.iter().any(|key| key.as_bytes() == self.key),
            Document::Loki => self.key == b"values",
        };
        if self.record.is_none() && bracket == b'[' && self.last == b':' {
            // Loki's answer may have no stream, and so no values.
            self.has_list |= is_list_key() || self.key == b"result";
            self.list_depth = is_list_key().then_some(self.open.len()).or(self.list_depth);
        }
    }

    fn leave(&mut self, plain: &mut Vec<u8>) {
        let closed = self.open.pop();
        self.list_depth.take_if(|depth| *depth > self.open.len());
        if let Some(Record { text, line, .. }) = self.record.take_if(|record| record.depth == self.open.len()) {
            match self.document {
                _ if text.len() > MAX_LINE => self.give(Lost::TooLong.line(), line, plain),
                Document::Loki => match line_of_pair(&text) {
                    Some(escaped) => self.give(unescape(escaped).trim_ascii_end(), line, plain),
                    None => self.give(Lost::NoRecord.line(), line, plain),
                },
                _ => self.give(&text, line, plain),
            }
        } else if self.document != Document::Objects && closed.is_some() && self.open.is_empty() {
            let has_list = std::mem::take(&mut self.has_list);
            if !has_list {
                self.give(Lost::NoRecord.line(), self.line, plain);
            }
        }
    }

    /// Counts what has begun as lost, and goes back to where it began.
    fn give_up(&mut self, plain: &mut Vec<u8>) {
        let record = self.record.take();
        let (depth, line) = record.map_or((0, self.line), |record| (record.depth, record.line));
        self.open.truncate(depth);
        self.list_depth.take_if(|list| *list > depth);
        (self.in_string, self.escaped, self.has_given_up) = (false, false, true);
        self.give(Lost::Unfinished.line(), line, plain);
    }

    fn give(&mut self, text: &[u8], line: u64, plain: &mut Vec<u8>) {
        plain.extend(text.iter().map(|&byte| if byte == b'\n' { b' ' } else { byte }));
        plain.push(b'\n');
        self.origins.push(line);
    }
}

/// The line in `["nanoseconds", "line"]`, still escaped. Labels may follow it.
fn line_of_pair(pair: &[u8]) -> Option<&[u8]> {
    let (_, rest) = quoted(pair.strip_prefix(b"[")?.trim_ascii_start())?;
    quoted(rest.trim_ascii_start().strip_prefix(b",")?.trim_ascii_start()).map(|(line, _)| line)
}
