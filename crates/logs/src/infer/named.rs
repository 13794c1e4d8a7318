//! Layouts whose fields have keys, or stand in a table.

use std::sync::Arc;

use ahash::AHashMap;

use super::assign::assign;
use super::columns::{Column, is_path, is_request, is_url};
use super::{Guess, Outcome, Sample, has_address, is_line, shell_word};
use crate::duration::Unit;
use crate::formats::Format;
use crate::formats::keyed::{self, Key, Keyed, Syntax};
use crate::formats::pairs::pairs;
use crate::formats::table::{CELL_BREAK, Table};
use crate::options::Options;
use crate::roles::{ByRole, Role};

const MAX_COLUMNS: usize = 500;
/// A line of pairs has at least this many.
const MIN_PAIRS: usize = 3;

pub fn from_keys(sample: &Sample, options: &Options) -> Vec<Outcome> {
    // Words after the first pair are values with no quotes, in which a client could write keys.
    let is_pairs = |line: &&Vec<u8>| {
        let words: Vec<_> = pairs(line).skip_while(Option::is_none).collect();
        words.len() >= MIN_PAIRS && words.iter().all(Option::is_some)
    };
    let are_pairs = 2 * sample.iter().filter(is_pairs).count() > sample.len();
    let syntax = if are_pairs && !sample[0].starts_with(b"{") { Syntax::Pairs } else { Syntax::Json };
    let (keys, columns) = columns(syntax, sample);
    let build = |roles: &ByRole<usize>| {
        let keys =
            roles.iter().map(|(role, place)| Key { role, path: keys[place].clone(), unit: roles.unit(role) }).collect();
        Some(Guess { format: Format::Keyed(Arc::new(Keyed { syntax, keys })), flags: flags(roles, &columns) })
    };
    (!columns.is_empty()).then(|| assign(&columns, options, build)).into_iter().collect()
}

/// The key under which each JSON object holds a whole line, if there is just one such key.
pub fn wrapping_key(sample: &Sample, options: &Options) -> Option<(Keyed, String)> {
    let (keys, columns) = columns(Syntax::Json, sample);
    let is_it = |column: &Column| match options.fields.get(Role::Wrapped) {
        Some(name) => column.name.eq_ignore_ascii_case(name),
        None => column.share(is_line) == 1.0,
    };
    let [place] = (0..columns.len()).filter(|&place| is_it(&columns[place])).collect::<Vec<_>>()[..] else {
        return None;
    };
    let flag = format!("--field {}", shell_word(&format!("line={}", columns[place].name)));
    let key = Key { role: Role::Wrapped, path: keys[place].clone(), unit: Unit::Unknown };
    Some((Keyed { syntax: Syntax::Json, keys: vec![key] }, flag))
}

/// The records of `sample` and the `header` have been unquoted.
pub fn from_table(header: Option<&[u8]>, sample: &Sample, options: &Options) -> Outcome {
    let cells = |record| <[u8]>::split(record, |&byte| byte == CELL_BREAK).map(<[u8]>::trim_ascii);
    let rows = || sample.iter().filter(|record| has_address(record)).map(Vec::as_slice);
    let width = header.map(|header| cells(header).count()).or(rows().map(|row| cells(row).count()).min()).unwrap_or(0);
    let mut columns = vec![Column::default(); width.min(MAX_COLUMNS)];
    for (place, column) in columns.iter_mut().enumerate() {
        let name = header.and_then(|header| cells(header).nth(place)).filter(|name| !name.is_empty());
        column.name = name.map_or((place + 1).to_string(), |name| String::from_utf8_lossy(name).into());
    }
    for row in rows().filter(|row| cells(row).count() == width) {
        columns.iter_mut().zip(cells(row)).for_each(|(column, cell)| column.values.push(cell.into()));
    }
    assign(&columns, options, |roles| {
        let format = Format::Table(Table::new(roles.clone(), width, false).ok()?.into());
        Some(Guess { format, flags: format!("--log-format csv {}", flags(roles, &columns)) })
    })
}

/// The keys and their columns, over the lines that could be requests: a server logs other things too.
fn columns(syntax: Syntax, sample: &Sample) -> (Vec<Vec<u8>>, Vec<Column>) {
    let asks = |(_, value): &keyed::Entry| is_path(value) || is_url(value) || is_request(value) || is_line(value);
    let rows: Vec<_> = sample.iter().filter_map(|line| keyed::entries(syntax, line)).collect();
    let is_request_row =
        |row: &&Vec<keyed::Entry>| row.iter().any(asks) && row.iter().any(|(_, value)| has_address(value));
    let requests: Vec<_> = rows.iter().filter(is_request_row).collect();
    let rows = if requests.is_empty() { rows.iter().collect() } else { requests };
    let (mut keys, mut columns, mut places) = (Vec::new(), Vec::<Column>::new(), AHashMap::new());
    for (line, row) in rows.iter().enumerate() {
        for (key, value) in *row {
            if !places.contains_key(key) && columns.len() < MAX_COLUMNS {
                places.insert(key, columns.len());
                keys.push(key.clone());
                let (name, values) = (String::from_utf8_lossy(key).into(), vec![Vec::new(); rows.len()]);
                columns.push(Column { name, values, is_quoted: false });
            }
            if let Some(&place) = places.get(key) {
                columns[place].values[line].clone_from(value);
            }
        }
    }
    (keys, columns)
}

fn flags(roles: &ByRole<usize>, columns: &[Column]) -> String {
    let flag = |(role, place): (Role, usize)| {
        let unit = roles.unit(role).word().map(|word| format!(":{word}")).unwrap_or_default();
        format!("--field {}", shell_word(&format!("{}={}{unit}", role.word(), columns[place].name)))
    };
    roles.iter().map(flag).collect::<Vec<_>>().join(" ")
}
