//! Takes log lines out of what carries them: syslog, the journal, containers, colours, JSON and CSV's quoting.

mod csv;
mod escaped_colour;
mod lost;
mod records;
mod unwrapper;

use std::sync::{Arc, LazyLock};

use regex::bytes::{Regex, RegexBuilder};

use crate::addresses::address;
use crate::document::Document;
use crate::fields::{Text, before, quoted, unescape};
use crate::formats::keyed::Keyed;
use crate::formats::table::CELL_BREAK;
use crate::formats::{Format, combined, json};
pub use lost::Lost;
pub use unwrapper::Unwrapper;

/// The lengths at which Docker and the journal cut a line, with no mark that it goes on.
const SILENT_CUTS: [usize; 2] = [16 << 10, 48 << 10];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Carrier {
    /// Kubernetes: `time stream P|F line`.
    Cri,
    /// RFC 3164, RFC 5424, and what rsyslog and journalctl print.
    Syslog,
    /// `docker compose logs` and `docker service logs`.
    Compose,
    /// `kubectl logs --prefix`, and nginx's own tag inside the journal's.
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
    /// A terminal's colour codes, anywhere in the line.
    Colour,
    /// The same as rsyslog writes them, only where a client cannot have.
    EscapedColour,
    Csv(u8),
    /// One cell of a record that has been unquoted, counted from 0.
    Cell(usize),
    Document(Document),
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
static COMPOSE: LazyLock<Regex> = LazyLock::new(|| {
    // Through rsyslog, a coloured prefix ends with one code. Any more could be a client's.
    let (name, code) = (r"[\w.@-]+ +\|", escaped_colour::CODE);
    anchored(&format!(r"{name}(?: |$)|(?:#033\[2K(?:#015)?)?{code}{name}(?: {code}|{code} )"))
});
static LABEL: LazyLock<Regex> = LazyLock::new(|| anchored(r"\[pod/[^ ]+\] |[\w.-]+ [\w-]+: "));
/// Compose also clears the line first.
static COLOUR: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\x1b\[[0-9;]{0,20}[mK]\r?").expect("a valid pattern"));
static SYSLOG: LazyLock<Regex> = LazyLock::new(|| {
    let modern = r#"<[0-9]+>1 (?:[^ ]+ ){5}(?:-|(?:\[(?:[^\]\\]|\\.)*\])+) "#;
    let time = format!(
        r"{ISO}|[^ 0-9<]{{3,8}} +[0-9]{{1,2}} [0-9:.]{{8,}}|\w{{3}} [0-9-]{{10}} [0-9:]{{8}} [^ ]+|[0-9]{{10}}\.[0-9]+"
    );
    // RFC 5424 allows a byte order mark before the message, and a relay keeps it.
    anchored(&format!(r"(?:{modern}|(?:<[0-9]+>)?(?:{time}) (?:[^ ]+ )??[^ :]+: |<[0-9]+>)(?:\xEF\xBB\xBF)?"))
});

impl Carrier {
    pub const WRAPPERS: [Self; 8] =
        [Self::Cri, Self::Loki, Self::Syslog, Self::Compose, Self::Label, Self::Timestamp, Self::Json, Self::Quotes];

    /// Whether it is of colours, and `line` has some that it would take off.
    pub fn finds_colour(&self, line: &[u8]) -> bool {
        match self {
            Self::Colour => line.contains(&0x1b) && COLOUR.is_match(line),
            Self::EscapedColour => escaped_colour::take_off(line).len() < line.len(),
            _ => false,
        }
    }

    pub fn is_colour(&self) -> bool {
        matches!(self, Self::Colour | Self::EscapedColour)
    }

    /// Whether lines in `format` may be taken out of it. A colour code has semicolons, so where those part the
    /// fields, a client could begin one in a field and end it in the next, and move the fields after it.
    pub fn suits(&self, format: &Format) -> bool {
        let has_semicolons = matches!(format, Format::Template(template) if template.has_literal(b';'));
        match self {
            Self::Colour => !has_semicolons,
            Self::EscapedColour => !has_semicolons && escaped_colour::suits(format),
            _ => true,
        }
    }

    /// What `line` carries, and whether that goes on in the next line.
    pub fn open<'a>(&self, line: &'a [u8]) -> Option<(Text<'a>, bool)> {
        let prefix = match self {
            Self::Cri => &CRI,
            Self::Syslog => &SYSLOG,
            Self::Compose => &COMPOSE,
            Self::Label => &LABEL,
            Self::Timestamp => &TIMESTAMP,
            Self::Loki => &LOKI,
            Self::Csv(_) | Self::Document(_) => return None,
            Self::Colour => return Some((COLOUR.replace_all(line, b""), false)),
            Self::EscapedColour => return Some((escaped_colour::take_off(line), false)),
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
        if *self == Self::Compose && address(before(prefix, b' ')).is_some() {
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
