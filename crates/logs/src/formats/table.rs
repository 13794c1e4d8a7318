//! Logs whose columns a header names: W3C (IIS, CloudFront), and CSV once it is unquoted.

use crate::fields::{Fields, Reason, decode_hex};
use crate::roles::{ByRole, FieldNames, Name, Role};

/// Stands between the cells of an unquoted CSV record.
pub const CELL_BREAK: u8 = 0x1f;
pub const W3C_HEADER: &[u8] = b"#Fields:";

#[derive(Clone, Debug)]
pub struct Table {
    columns: ByRole<usize>,
    width: usize,
    /// No text of the client's stands before the client and the time, so a stray separator cannot move them.
    anchored: bool,
    pub w3c: bool,
}

impl Table {
    pub fn w3c(header: &[u8], named: &FieldNames) -> Result<Self, Reason> {
        let names = header[W3C_HEADER.len()..].split(u8::is_ascii_whitespace).filter(|name| !name.is_empty());
        Self::named(names, named, true)
    }

    pub fn csv(header: &[u8], named: &FieldNames) -> Result<Self, Reason> {
        Self::named(header.split(|&byte| byte == CELL_BREAK), named, false)
    }

    fn named<'a>(names: impl Iterator<Item = &'a [u8]>, named: &FieldNames, w3c: bool) -> Result<Self, Reason> {
        let names: Vec<_> = names.map(|name| String::from_utf8_lossy(name.trim_ascii())).collect();
        let mut columns = ByRole::new();
        for (column, name) in names.iter().enumerate() {
            Name::EMPTY.and(name.as_bytes()).role().into_iter().for_each(|role| columns.offer(role, column));
        }
        if named.choose(&names, &mut columns).is_some() {
            return Err("it has no column that --field names");
        }
        columns.settle_unit(|role, columns| Some(Name::EMPTY.and(names[columns.get(role)?].as_bytes())));
        Self::new(columns, names.len(), w3c)
    }

    pub fn new(columns: ByRole<usize>, width: usize, w3c: bool) -> Result<Self, Reason> {
        let fixed = [Role::Time, Role::Date, Role::Peer, Role::Status, Role::Method].map(|role| columns.get(role));
        let safe = (0..width).take_while(|&column| fixed.contains(&Some(column))).count();
        let anchored = Role::VITAL.iter().all(|&role| columns.get(role).is_none_or(|column| column < safe));
        columns.lack().map_or(Ok(Self { columns, width, anchored, w3c }), Err)
    }

    pub fn parse<'a>(&self, line: &'a [u8]) -> Result<Fields<'a>, Reason> {
        // CloudFront separates with tabs and IIS with spaces. The first field holds neither.
        let blank = line.iter().copied().find(u8::is_ascii_whitespace).unwrap_or(b' ');
        let separator = if self.w3c { blank } else { CELL_BREAK };
        let cells: Vec<&[u8]> = line.split(|&byte| byte == separator).map(<[u8]>::trim_ascii).collect();
        let filled = cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
        if filled > self.width && !self.anchored {
            return Err("it has more cells than its header");
        }
        if cells.len() < self.width && self.columns.get(Role::Peer).is_some_and(|peer| peer + 1 >= cells.len()) {
            return Err("it has fewer cells than its header");
        }
        let mut fields = self.columns.fields(|column| cells.get(column).copied().unwrap_or_default().into());
        if filled > self.width && self.columns.get(Role::Target) == Some(self.width - 1) {
            fields.target = cells[self.width - 1..filled].join(if self.w3c { &b' ' } else { &b',' }).into();
        }
        // A client's separator has moved the cells after it.
        if cells.len() > self.width {
            fields.response_micros = None;
        }
        if self.w3c {
            fields.utc = true;
            for text in [&mut fields.agent, &mut fields.forwarded_for] {
                *text = match separator {
                    b'\t' => decode_hex(text, b'%').into_owned(),
                    _ => text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect(),
                }
                .into();
            }
        }
        Ok(fields)
    }
}
