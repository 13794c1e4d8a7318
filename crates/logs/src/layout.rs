//! Finds out how a file is laid out, from its first lines.

use crate::blocks::lines;
use crate::carrier::{Carrier, Unwrapper};
use crate::fields::{MISMATCH, NO_CLIENT, Reason, address, peer};
use crate::formats::table::{Table, W3C_HEADER};
use crate::formats::{Choice, Format, combined};

const SAMPLE_LINES: usize = 400;
/// A spreadsheet may have a title and notes above its header.
const TITLE_LINES: usize = 30;
const MAX_CARRIERS: usize = 3;

pub struct Layout {
    /// Outermost first.
    pub carriers: Vec<Carrier>,
    pub format: Format,
    /// Lines of the first block that are titles and headers.
    pub heading: usize,
}

/// The layout of `block`, or why its first line cannot be read.
pub fn detect(block: &[u8], choice: &Choice) -> Result<Layout, Reason> {
    let table = match choice {
        Choice::Among(_) => Err(MISMATCH),
        _ => table(block),
    };
    if table.is_ok() || matches!(choice, Choice::Csv | Choice::W3c) {
        return table;
    }
    let all: Vec<&[u8]> = lines(block).filter(|line| !line.is_empty()).collect();
    if all.first().is_some_and(|first| matches!(first, [b'[' | b'{'] | [b'[', b'{', ..])) {
        return Ok(Layout { carriers: vec![Carrier::JsonStream], format: Format::Json, heading: 0 });
    }
    let mut sample: Vec<Vec<u8>> =
        all.iter().step_by(all.len().div_ceil(SAMPLE_LINES).max(1)).map(|line| line.to_vec()).collect();
    let (mut carriers, mut best, mut reason) = (Vec::new(), None, table.err().unwrap_or(MISMATCH));
    let mut most_read = 0;
    for _ in 0..=MAX_CARRIERS {
        for format in candidates(&sample, choice) {
            let results = || sample.iter().map(|line| fits(&format, line.trim_ascii()));
            let read = results().filter(Result::is_ok).count();
            // On a tie, a prefix that could be taken off is no part of the line.
            let deeper = best.as_ref().is_some_and(|best: &Layout| best.carriers.len() < carriers.len());
            if read > most_read || (read == most_read && deeper) {
                (most_read, best) =
                    (read, Some(Layout { carriers: carriers.clone(), format: format.clone(), heading: 0 }));
            }
            reason = results().next().and_then(Result::err).filter(|_| reason == MISMATCH).unwrap_or(reason);
        }
        let carried = |carrier: &Carrier| sample.iter().filter(|line| carrier.open(line).is_some()).count();
        let Some(carrier) = Carrier::WRAPPERS.into_iter().find(|carrier| 2 * carried(carrier) >= sample.len()) else {
            break;
        };
        carriers.push(carrier);
        sample = sample.iter().filter_map(|line| Some(carrier.open(line)?.0.into_owned())).collect();
    }
    best.ok_or(reason)
}

fn candidates(sample: &[Vec<u8>], choice: &Choice) -> Vec<Format> {
    if let Choice::Among(formats) = choice {
        return formats.clone();
    }
    let front = sample.iter().filter_map(|line| combined::front(line)).max();
    front.map(|(_, front)| Format::Combined(front)).into_iter().chain(Format::EVIDENT).collect()
}

fn fits(format: &Format, line: &[u8]) -> Result<(), Reason> {
    let fields = format.parse(line)?;
    fields.peer.is_none_or(|text| peer(&text).is_some()).then_some(()).ok_or(NO_CLIENT)
}

fn table(block: &[u8]) -> Result<Layout, Reason> {
    let mut reason = MISMATCH;
    for (number, line) in lines(block).take(TITLE_LINES).enumerate() {
        if line.starts_with(W3C_HEADER) {
            return Ok(Layout { carriers: Vec::new(), format: Format::Table(Table::w3c(line)?.into()), heading: 0 });
        }
        // A header stands above every request, so no client's text can pose as one.
        if line.starts_with(b"{") || combined::front(line).is_some() || has_address(line) {
            break;
        }
        for delimiter in b",;\t|".iter().copied().filter(|delimiter| line.contains(delimiter)) {
            let carrier = Carrier::Csv(delimiter);
            match Table::csv(&Unwrapper::new(carrier).unwrap(line)) {
                Ok(table) => {
                    return Ok(Layout {
                        carriers: vec![carrier],
                        format: Format::Table(table.into()),
                        heading: number + 1,
                    });
                }
                Err(lack) if number == 0 => reason = lack,
                Err(_) => {}
            }
        }
    }
    Err(reason)
}

/// Whether `line` holds an address and a time of day, as a request does and a title does not.
fn has_address(line: &[u8]) -> bool {
    let mut words = line.split(|byte| !byte.is_ascii_hexdigit() && !b".:".contains(byte));
    !line.starts_with(b"#") && line.len() > 40 && words.any(|word| word.len() > 6 && address(word).is_some())
}
