//! Takes the lines of one file out of one carrier, block by block.

use super::Carrier;
use super::csv::Rows;
use super::lost::Lost;
use super::records::Records;
use crate::blocks::{MAX_LINE, lines};
use crate::fields::after;

pub enum Unwrapper {
    Lines(Pieces),
    Csv(Rows),
    Json(Records),
}

impl Unwrapper {
    pub fn new(carrier: Carrier) -> Self {
        match carrier {
            Carrier::Csv(delimiter) => Self::Csv(Rows::new(delimiter)),
            Carrier::Document(document) => Self::Json(Records::new(document)),
            carrier => Self::Lines(Pieces { carrier, streams: Default::default() }),
        }
    }

    /// Gives one line for each line of `block`, now or later, so that line numbers hold. A JSON document gives one for
    /// each record.
    pub fn unwrap(&mut self, block: &[u8]) -> Vec<u8> {
        let mut plain = Vec::with_capacity(block.len());
        match self {
            Self::Lines(pieces) => lines(block).for_each(|line| pieces.push(line, &mut plain)),
            Self::Csv(rows) => lines(block).for_each(|line| rows.push(line, &mut plain)),
            Self::Json(records) => records.push(block, &mut plain),
        }
        plain
    }

    /// The lines that were held back, for the end of the file.
    pub fn rest(&mut self) -> Vec<u8> {
        let mut plain = Vec::new();
        match self {
            Self::Lines(_) => {}
            Self::Csv(rows) => rows.release(&mut plain),
            Self::Json(records) => records.finish(&mut plain),
        }
        plain
    }

    /// Whether something has begun and not ended.
    pub fn is_midway(&self) -> bool {
        match self {
            Self::Lines(pieces) => pieces.streams.iter().any(|stream| !stream.is_empty()),
            Self::Csv(rows) => rows.is_midway(),
            Self::Json(records) => records.is_midway(),
        }
    }
}

/// Joins the pieces of a cut line: a later piece begins with text of the client's choice, and must never be read as a
/// line.
pub struct Pieces {
    carrier: Carrier,
    /// The pieces so far, of standard output and of standard error.
    streams: [Vec<u8>; 2],
}

impl Pieces {
    fn push(&mut self, line: &[u8], plain: &mut Vec<u8>) {
        let (piece, goes_on) = self.carrier.open(line).unwrap_or((line.into(), false));
        let whole = &mut self.streams[usize::from(match self.carrier {
            Carrier::Cri => after(line, b' ').starts_with(b"stderr"),
            Carrier::Json => memchr::memmem::rfind(line, br#""stream":"stderr""#).is_some(),
            _ => false,
        })];
        if whole.len() <= MAX_LINE {
            whole.extend_from_slice(&piece);
        }
        if !goes_on {
            whole.iter_mut().filter(|byte| **byte == b'\n').for_each(|byte| *byte = b' ');
            plain.extend_from_slice(if whole.len() > MAX_LINE { Lost::TooLong.line() } else { whole });
            whole.clear();
        }
        plain.push(b'\n');
    }
}
