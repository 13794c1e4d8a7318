//! What stands in the place of a line that could not be taken out of its carrier, so that it is counted.

use crate::fields::Reason;

#[derive(Clone, Copy)]
pub enum Lost {
    TooLong,
    Unfinished,
    InsideCell,
    NoRecord,
}

impl Lost {
    /// A control character, which no format reads and every carrier passes on.
    pub fn line(self) -> &'static [u8] {
        match self {
            Self::TooLong => b"\x01",
            Self::Unfinished => b"\x02",
            Self::InsideCell => b"\x03",
            Self::NoRecord => b"\x04",
        }
    }

    pub fn of(line: &[u8]) -> Option<Self> {
        [Self::TooLong, Self::Unfinished, Self::InsideCell, Self::NoRecord].into_iter().find(|lost| lost.line() == line)
    }

    pub fn reason(self) -> Reason {
        match self {
            Self::TooLong => "it is longer than 1 MiB",
            Self::Unfinished => "it is cut off before its end",
            Self::InsideCell => "it looks like a row, but lies inside a quoted cell that an earlier line opens",
            Self::NoRecord => "it is not one of the JSON records that the rest of the file holds",
        }
    }
}
