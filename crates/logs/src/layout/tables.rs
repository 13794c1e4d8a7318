//! Finds a table: W3C's, or CSV with or without a header.

use super::{Layout, Level, MOST, NEARLY_ALL, Refusal, TITLE_LINES, refusal};
use crate::blocks::lines;
use crate::carrier::{Carrier, Unwrapper};
use crate::formats::table::{CELL_BREAK, Table, W3C_HEADER};
use crate::formats::{Choice, Format, combined};
use crate::infer::{self, Outcome, fit, has_address};
use crate::options::Options;
use crate::roles::{Name, Role};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// A request needs a time, a client and a target.
const MIN_COLUMNS: usize = 3;

pub enum Found {
    Table(Result<Layout, Refusal>),
    /// One column holds whole lines of a log.
    Lines(Level),
}

/// `None` if the block has no header, or the user has said that it is no table.
pub fn find(block: &[u8], options: &Options) -> Option<Found> {
    let choice = &options.format.choice;
    let mut failure = None;
    for (number, line) in lines(block).take(TITLE_LINES).enumerate() {
        if line.starts_with(W3C_HEADER) && matches!(choice, Choice::Detect | Choice::W3c | Choice::Csv) {
            let table = Table::w3c(line, &options.fields).map_err(|reason| refusal::of_header(line, reason));
            let layout = |table: Table| Layout {
                carriers: Vec::new(),
                format: Format::Table(table.into()),
                heading: 0,
                note: None,
                warning: None,
            };
            return Some(Found::Table(table.map(layout)));
        }
        // A header stands above every request, so no client's text can pose as one.
        if line.starts_with(b"{") || combined::front(line).is_some() || has_address(line) {
            break;
        }
        for delimiter in DELIMITERS.into_iter().filter(|delimiter| line.contains(delimiter)) {
            match under_header(block, number, line, delimiter, options) {
                Some(Found::Table(Err(refusal))) => failure = Some(refusal),
                Some(found) => return Some(found),
                None => {}
            }
        }
    }
    match (failure, choice) {
        (Some(refusal), _) => Some(Found::Table(Err(refusal))),
        (None, Choice::Csv | Choice::W3c) => {
            let no_header =
                || Err(refusal::of_header(lines(block).next().unwrap_or_default(), "it is no table's header"));
            Some(Found::Table(without_header(block, options).unwrap_or_else(no_header)))
        }
        _ => None,
    }
}

fn under_header(block: &[u8], number: usize, line: &[u8], delimiter: u8, options: &Options) -> Option<Found> {
    let carrier = Carrier::Csv(delimiter);
    let mut unwrapper = Unwrapper::new(carrier.clone());
    let header = [unwrapper.unwrap(line), unwrapper.rest()].concat();
    let header = header.trim_ascii_end();
    let names: Vec<&[u8]> = header.split(|&byte| byte == CELL_BREAK).collect();
    let level = Level::new(block, number + 1, vec![carrier.clone()]);
    let is_table = matches!(options.format.choice, Choice::Detect | Choice::Csv);
    let known = Table::csv(header, &options.fields).ok().filter(|_| is_table).map(|table| Format::Table(table.into()));
    let holds_lines = |name: &&[u8]| match options.fields.get(Role::Wrapped) {
        Some(named) => name.trim_ascii().eq_ignore_ascii_case(named.as_bytes()),
        None => known.is_none() && Name::EMPTY.and(name).role().is_some_and(|ranked| ranked.role == Role::Wrapped),
    };
    if let Some(place) = names.iter().position(holds_lines) {
        let cells = Level::new(block, number + 1, vec![carrier, Carrier::Cell(place)]);
        if cells.sample.iter().any(|cell| has_address(cell)) {
            return Some(Found::Lines(cells));
        }
    }
    let has_its_width = |record: &&Vec<u8>| record.split(|&byte| byte == CELL_BREAK).count() == names.len();
    let is_header =
        names.len() >= MIN_COLUMNS && 2 * level.sample.iter().filter(has_its_width).count() > level.requests();
    if !is_table || (known.is_none() && !is_header) {
        return None;
    }
    let outcome = infer::from_table(Some(header), &level.sample, options);
    let of = |format| fit(format, &level.sample, options);
    Some(Found::Table(match (outcome, known) {
        (Outcome::Sure(guess), Some(known)) if of(&guess.format) > of(&known) => Ok(level.inferred(guess)),
        (_, Some(known)) => Ok(level.layout(known, None)),
        (Outcome::Sure(guess), None) => Ok(level.inferred(guess)),
        (Outcome::Doubt(guesses), None) => Err(refusal::two_clients(&level.sample, &guesses)),
        (Outcome::Lack(lack), None) => Err(refusal::lacking(&[line.into()], Some(lack))),
    }))
}

/// `None` if it is no such table.
pub fn without_header(block: &[u8], options: &Options) -> Option<Result<Layout, Refusal>> {
    let least = match options.format.choice {
        Choice::Csv => MOST,
        Choice::Detect => NEARLY_ALL,
        _ => return None,
    };
    let heading = lines(block).take(TITLE_LINES).position(has_address)?;
    let is_json = lines(block).nth(heading)?.starts_with(b"{");
    DELIMITERS.into_iter().filter(|delimiter| !is_json && block.contains(delimiter)).find_map(|delimiter| {
        let level = Level::new(block, heading, vec![Carrier::Csv(delimiter)]);
        match infer::from_table(None, &level.sample, options) {
            Outcome::Sure(guess) if level.reads(&guess.format, least, options) => Some(Ok(level.inferred(guess))),
            Outcome::Doubt(guesses) => Some(Err(refusal::two_clients(&level.sample, &guesses))),
            _ => None,
        }
    })
}
