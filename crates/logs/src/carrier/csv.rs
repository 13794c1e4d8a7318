//! Unquotes the rows of a CSV file, and tells a cell of several lines from a quote that is never closed.
//!
//! A line that ends inside quotes is held, with those after it. They are one row if the quote closes as RFC 4180 has
//! it. If not, it was a stray one, and each line is a row of its own.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::lost::Lost;
use crate::blocks::MAX_LINE;
use crate::formats::table::CELL_BREAK;
use crate::infer::has_address;

pub struct Rows {
    delimiter: u8,
    reader: Box<Reader>,
    /// The lines of a row that has not ended, each with its line feed, and the cells that they hold.
    held: Vec<u8>,
    cells: Vec<u8>,
    /// Lines that have been given out.
    given: u64,
    /// The first line with a stray quote, counted from 1.
    pub first_stray: Option<u64>,
}

impl Rows {
    pub fn new(delimiter: u8) -> Self {
        let reader = Box::new(ReaderBuilder::new().delimiter(delimiter).build());
        Self { delimiter, reader, held: Vec::new(), cells: Vec::new(), given: 0, first_stray: None }
    }

    pub fn is_midway(&self) -> bool {
        !self.held.is_empty()
    }

    /// Each line gives one in `plain`, now or later.
    pub fn push(&mut self, line: &[u8], plain: &mut Vec<u8>) {
        // No client can fill a cell with as much as the limit, and so have lines of its own read as rows.
        if self.is_midway() && (self.held.len() > MAX_LINE || !self.may_go_on(line)) {
            self.release(plain);
        }
        self.held.extend_from_slice(line);
        self.held.push(b'\n');
        if self.read_cells(line) {
            self.give_row(plain);
        }
    }

    /// Gives up waiting for the closing quote.
    pub fn release(&mut self, plain: &mut Vec<u8>) {
        for line in std::mem::take(&mut self.held).split_inclusive(|&byte| byte == b'\n') {
            self.reader.reset();
            self.cells.clear();
            if !self.read_cells(line.trim_ascii_end()) {
                let delimiter = self.delimiter;
                let open_cell = self.cells.iter_mut().rev().take_while(|byte| **byte != CELL_BREAK);
                open_cell.filter(|byte| **byte == delimiter).for_each(|byte| *byte = CELL_BREAK);
                self.first_stray.get_or_insert(self.given + 1);
            }
            self.give_cells(plain);
        }
        self.reader.reset();
    }

    /// Whether `line` stays inside the open cell, or closes it at a cell's end.
    fn may_go_on(&self, line: &[u8]) -> bool {
        line.get(inside_quotes(line).len() + 1).is_none_or(|&next| next == self.delimiter)
    }

    /// Adds the cells of `line`. Returns whether the row ends with it.
    fn read_cells(&mut self, line: &[u8]) -> bool {
        // A bare carriage return would end the row, and let a cell pose as the next one.
        let text = line.iter().map(|&byte| if byte == b'\r' || byte == CELL_BREAK { b' ' } else { byte });
        let text: Vec<u8> = text.chain([b'\n']).collect();
        let (mut rest, mut cell) = (&text[..], vec![0; text.len()]);
        while !rest.is_empty() {
            let (result, read, written) = self.reader.read_field(rest, &mut cell);
            self.cells.extend_from_slice(&cell[..written]);
            rest = &rest[read..];
            match result {
                ReadFieldResult::Field { record_end: true } => return true,
                ReadFieldResult::Field { record_end: false } => self.cells.push(CELL_BREAK),
                _ => {}
            }
        }
        // The reader passes over an empty line.
        self.cells.is_empty()
    }

    /// The row stands on its first line. A later line that looks like a row is counted as lost: two stray quotes
    /// cannot be told from a cell that a client has filled with false rows.
    fn give_row(&mut self, plain: &mut Vec<u8>) {
        let count = |text: &[u8], wanted: u8| memchr::memchr_iter(wanted, text).count();
        let breaks = count(&self.cells, CELL_BREAK);
        self.give_cells(plain);
        for line in self.held.split_inclusive(|&byte| byte == b'\n').skip(1) {
            let is_wide = count(line, self.delimiter) >= breaks && inside_quotes(line).contains(&self.delimiter);
            if is_wide && has_address(line) {
                plain.extend_from_slice(Lost::InsideCell.line());
            }
            plain.push(b'\n');
            self.given += 1;
        }
        self.held.clear();
    }

    fn give_cells(&mut self, plain: &mut Vec<u8>) {
        plain.extend(self.cells.drain(..).map(|byte| if byte == b'\n' { b' ' } else { byte }));
        plain.push(b'\n');
        self.given += 1;
    }
}

/// `line` up to its first quote that is not doubled.
fn inside_quotes(line: &[u8]) -> &[u8] {
    let mut quotes = memchr::memchr_iter(b'"', line);
    while let Some(at) = quotes.next() {
        if quotes.next() != Some(at + 1) {
            return &line[..at];
        }
    }
    line
}
