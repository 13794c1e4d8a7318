//! Takes log lines out of what carries them: syslog, the journal, containers, and CSV's quoting.

use std::sync::{Arc, LazyLock};

use csv_core::ReadFieldResult;
use regex::bytes::{Regex, RegexBuilder};

use crate::addresses::address;
use crate::blocks::{MAX_LINE, lines};
use crate::fields::{Text, after, before, quoted, unescape};
use crate::formats::keyed::Keyed;
use crate::formats::table::CELL_BREAK;
use crate::formats::{combined, json};

/// The lengths at which Docker and the journal cut a line, with no mark that it goes on.
const SILENT_CUTS: [usize; 2] = [16 << 10, 48 << 10];
/// Takes the place of a line that was too long when its pieces were joined.
pub const TOO_LONG: &[u8] = b"\x01";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Carrier {
    /// Kubernetes: `time stream P|F line`.
    Cri,
    /// RFC 3164, RFC 5424, and what rsyslog and journalctl print.
    Syslog,
    /// `docker compose logs`, `kubectl logs --prefix`, and nginx's own tag inside the journal's.
    Label,
    /// `docker logs --timestamps`.
    Timestamp,
    /// Docker's json-file driver, `journalctl -o json`, and log shippers.
    Json,
    /// The same under a key that was chosen for the file.
    Key(Arc<Keyed>),
    /// What Grafana and `logcli` export from Loki.
    Loki,
    /// The whole line in quotes, as CyberPanel and spreadsheets write it.
    Quotes,
    Csv(u8),
    /// One cell of a record that has been unquoted, counted from 0.
    Cell(usize),
    /// JSON objects in an array, or spread over lines.
    JsonStream,
}

const ISO: &str = r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:.,]+(?:Z|[+-][0-9:]+)?";

fn anchored(pattern: &str) -> Regex {
    RegexBuilder::new(&format!("^(?:{pattern})")).unicode(false).build().expect("a valid pattern")
}

static CRI: LazyLock<Regex> = LazyLock::new(|| anchored(&format!("{ISO} std(?:out|err) [PF](?: |$)")));
static TIMESTAMP: LazyLock<Regex> = LazyLock::new(|| anchored(&format!("{ISO}[ \t]")));
static LOKI: LazyLock<Regex> = LazyLock::new(|| {
    let labels = r#"\{(?:[\w.]+="(?:[^"\\]|\\.)*",? ?)*\}"#;
    anchored(&format!(r"[0-9]{{13,19}}\t(?:{ISO}\t)?|{ISO} {labels} +|[0-9-]{{10}} [0-9:.]{{8,}}\t"))
});
static LABEL: LazyLock<Regex> =
    LazyLock::new(|| anchored(r"(?:\x1b\[[0-9;]*m)?[\w.@-]+ +\| (?:\x1b\[0m)?|\[pod/[^ ]+\] |[\w.-]+ [\w-]+: "));
static SYSLOG: LazyLock<Regex> = LazyLock::new(|| {
    let modern = r#"<[0-9]+>1 (?:[^ ]+ ){5}(?:-|(?:\[(?:[^\]\\]|\\.)*\])+) "#;
    let time = format!(
        r"{ISO}|[^ 0-9<]{{3,8}} +[0-9]{{1,2}} [0-9:.]{{8,}}|\w{{3}} [0-9-]{{10}} [0-9:]{{8}} [^ ]+|[0-9]{{10}}\.[0-9]+"
    );
    // RFC 5424 allows a byte order mark before the message, and a relay keeps it.
    anchored(&format!(r"(?:{modern}|(?:<[0-9]+>)?(?:{time}) (?:[^ ]+ )??[^ :]+: |<[0-9]+>)(?:\xEF\xBB\xBF)?"))
});

impl Carrier {
    pub const WRAPPERS: [Self; 7] =
        [Self::Cri, Self::Loki, Self::Syslog, Self::Label, Self::Timestamp, Self::Json, Self::Quotes];

    /// What `line` carries, and whether that goes on in the next line.
    pub fn open<'a>(&self, line: &'a [u8]) -> Option<(Text<'a>, bool)> {
        let prefix = match self {
            Self::Cri => &CRI,
            Self::Syslog => &SYSLOG,
            Self::Label => &LABEL,
            Self::Timestamp => &TIMESTAMP,
            Self::Loki => &LOKI,
            Self::Csv(_) | Self::JsonStream => return None,
            Self::Cell(place) => return Some((line.split(|&byte| byte == CELL_BREAK).nth(*place)?.into(), false)),
            Self::Quotes => return Some((unquoted(line)?, false)),
            Self::Key(keyed) => return Some((keyed.wrapped(line)?, false)),
            Self::Json => {
                let inner = json::wrapped(line)?;
                // Docker cuts bytes and then encodes them, so a piece may have grown.
                let goes_on = !inner.ends_with(b"\n")
                    && (SILENT_CUTS.contains(&inner.len()) || line.starts_with(b"{\"log\":") && inner.len() > 16_000);
                return Some((inner, goes_on));
            }
        };
        let (prefix, inner) = line.split_at(prefix.find(line)?.end());
        // With bars between its fields, a line may begin with its client.
        if *self == Self::Label && prefix.ends_with(b"| ") && address(before(prefix, b' ')).is_some() {
            return None;
        }
        let goes_on = if *self == Self::Cri { prefix.ends_with(b"P ") } else { SILENT_CUTS.contains(&inner.len()) };
        Some((inner.into(), goes_on))
    }
}

/// What the quotes around `line` hold. A line of several quoted fields is not such a one.
fn unquoted(line: &[u8]) -> Option<Text<'_>> {
    if let Some((escaped, b"")) = quoted(line) {
        return Some(unescape(escaped));
    }
    let inner = line.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
    let runs = || inner.chunk_by(|a, b| (*a == b'"') == (*b == b'"'));
    if runs().all(|run| run[0] != b'"' || run.len().is_multiple_of(2)) {
        return Some(
            runs().flat_map(|run| if run[0] == b'"' { &run[run.len() / 2..] } else { run }).copied().collect(),
        );
    }
    combined::around_time(inner).is_some_and(|(head, ..)| !head.contains(&b'"')).then(|| inner.into())
}

/// Unwraps one file. The pieces of a cut line are joined: a later piece begins with text of the
/// client's choice, and must never be read as a line.
pub struct Unwrapper {
    carrier: Carrier,
    csv: Option<Box<csv_core::Reader>>,
    /// The pieces so far, of standard output and of standard error.
    pieces: [Vec<u8>; 2],
    objects: json::Objects,
}

impl Unwrapper {
    pub fn new(carrier: Carrier) -> Self {
        let reader = |delimiter| Box::new(csv_core::ReaderBuilder::new().delimiter(delimiter).build());
        let csv = if let Carrier::Csv(delimiter) = carrier { Some(reader(delimiter)) } else { None };
        Self { carrier, csv, pieces: Default::default(), objects: json::Objects::default() }
    }

    /// Gives one line for each line of `block`, so that line numbers hold, unless a line has several objects.
    pub fn unwrap(&mut self, block: &[u8]) -> Vec<u8> {
        let mut plain = Vec::with_capacity(block.len());
        for line in lines(block) {
            let mut emit = |whole: &mut Vec<u8>, end: &[u8]| {
                whole.iter_mut().filter(|byte| **byte == b'\n').for_each(|byte| *byte = b' ');
                plain.extend_from_slice(if whole.len() > MAX_LINE { TOO_LONG } else { whole });
                plain.extend_from_slice(end);
                whole.clear();
            };
            if self.carrier == Carrier::JsonStream {
                for (at, &byte) in line.iter().enumerate() {
                    if self.objects.push(byte, &mut self.pieces[0]) {
                        emit(&mut self.pieces[0], if line[at..].contains(&b'{') { b"\n" } else { b"" });
                    }
                }
            } else if let Some(stream) = self.take(line) {
                emit(&mut self.pieces[stream], b"");
            }
            plain.push(b'\n');
        }
        plain
    }

    /// Whether a line has begun and not ended.
    pub fn is_midway(&self) -> bool {
        self.pieces.iter().any(|pieces| !pieces.is_empty())
    }

    /// Adds a piece. Returns the stream whose line it completes, if it does.
    fn take(&mut self, line: &[u8]) -> Option<usize> {
        if let Some(reader) = &mut self.csv {
            return take_cells(reader, line, &mut self.pieces[0]).then_some(0);
        }
        let (piece, goes_on) = self.carrier.open(line).unwrap_or((line.into(), false));
        let stream = usize::from(match self.carrier {
            Carrier::Cri => after(line, b' ').starts_with(b"stderr"),
            Carrier::Json => memchr::memmem::rfind(line, br#""stream":"stderr""#).is_some(),
            _ => false,
        });
        if self.pieces[stream].len() <= MAX_LINE {
            self.pieces[stream].extend_from_slice(&piece);
        }
        (!goes_on).then_some(stream)
    }
}

/// Adds a line's cells to `record`. Returns false if the line ends inside quotes.
fn take_cells(reader: &mut csv_core::Reader, line: &[u8], record: &mut Vec<u8>) -> bool {
    // A bare carriage return would end the record, and let a cell pose as the next one.
    let line = line.iter().map(|&byte| if byte == b'\r' || byte == CELL_BREAK { b' ' } else { byte });
    let line: Vec<u8> = line.chain([b'\n']).collect();
    let (mut rest, mut cell) = (&line[..], vec![0; line.len()]);
    while !rest.is_empty() {
        let (result, read, written) = reader.read_field(rest, &mut cell);
        record.extend_from_slice(&cell[..written]);
        rest = &rest[read..];
        match result {
            ReadFieldResult::Field { record_end: true } => return true,
            ReadFieldResult::Field { record_end: false } => record.push(CELL_BREAK),
            _ => {}
        }
    }
    // One stray quote must not swallow the rest of the file.
    if record.len() > MAX_LINE {
        reader.reset();
    }
    record.is_empty() || record.len() > MAX_LINE
}
