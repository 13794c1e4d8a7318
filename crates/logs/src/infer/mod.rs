//! Works out a layout that is not built in, from a sample of a file's lines.
//!
//! Each syntax cuts the sample into columns, and the columns get roles by their names and values. The layout that
//! reads most of the sample wins. A client's text can add to a line but not take away, so a layout that is drawn from a
//! hostile line reads fewer lines than the true one, or shows two clients and is in doubt.

mod assign;
mod clients;
mod columns;
mod named;
mod own_network;
mod padding;
mod text;
mod timers;
mod tokens;

use crate::addresses::{address, hops, peer};
use crate::fields::{Fields, present};
use crate::formats::Format;
use crate::formats::template::TWO_READINGS;
use crate::options::Options;
use crate::roles::Role;
use crate::time::{AMBIGUOUS, TimeReader};
use crate::time_shape::find_time;
pub use columns::{is_host, is_method, is_usual_status};
pub use named::{from_table, wrapping_key};

pub type Sample = [Vec<u8>];

/// A layout, and the flags that give it.
#[derive(Clone)]
pub struct Guess {
    pub format: Format,
    pub flags: String,
}

/// What one way of cutting the lines has led to.
#[derive(Clone)]
pub enum Outcome {
    Sure(Guess),
    /// Several fields could be the client. Each guess has an example of its client.
    Doubt(Vec<(String, Guess)>),
    Lack(Lack),
}

/// The roles that were found, when some are missing that a request needs.
#[derive(Clone, Default)]
pub struct Lack {
    pub found: Vec<(Role, String)>,
    /// A `--field` that names nothing.
    pub unknown: Option<String>,
    /// Whether the fields have names or numbers for `--field`.
    pub has_names: bool,
}

/// How well a format reads a sample. The greater is the better.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fit {
    pub lines: usize,
    /// Methods, paths, statuses and agents, and forwarded addresses from trusted proxies.
    pub details: usize,
}

pub fn infer(sample: &Sample, options: &Options) -> Outcome {
    // Each object would be one layout of text, and a later line may have other keys.
    let is_json = 2 * sample.iter().filter(|line| line.starts_with(b"{")).count() > sample.len();
    let mut outcomes = named::from_keys(sample, options);
    if !is_json {
        outcomes.extend(text::infer(sample, options));
    }
    let rank = |outcome: &Outcome| {
        let of = |guess: &Guess| {
            let width = if let Format::Template(template) = &guess.format { template.width() } else { 0 };
            (fit(&guess.format, sample, options), std::cmp::Reverse(width))
        };
        match outcome {
            Outcome::Sure(guess) => (Some(of(guess)), 0),
            Outcome::Doubt(guesses) => (guesses.iter().map(|(_, guess)| of(guess)).max(), 1),
            Outcome::Lack(lack) => (None, lack.found.len() + usize::from(lack.unknown.is_some())),
        }
    };
    outcomes.into_iter().rev().max_by_key(rank).unwrap_or(Outcome::Lack(Lack::default()))
}

/// The fields of `line`, if it shows that `format` is its own.
pub fn read<'a>(format: &Format, line: &'a [u8]) -> Result<Fields<'a>, &'static str> {
    let fields = match format {
        Format::Template(template) => template.parse_strictly(line),
        _ => format.parse(line.trim_ascii()),
    }?;
    let is_forwarded = || hops(&fields.forwarded_for).next().is_some();
    let has_client =
        fields.peer.as_ref().is_none_or(|text| peer(text).is_some() || present(text).is_empty() && is_forwarded());
    if has_client { Ok(fields) } else { Err(crate::fields::NO_CLIENT) }
}

pub fn fit(format: &Format, sample: &Sample, options: &Options) -> Fit {
    let mut fit = Fit::default();
    for line in sample {
        match read(format, line) {
            Ok(fields) => (fit.lines, fit.details) = (fit.lines + 1, fit.details + details(&fields, options)),
            // The format is the line's, though the line will be skipped.
            Err(TWO_READINGS) => fit.lines += 1,
            Err(_) => {}
        }
    }
    fit
}

fn details(fields: &Fields<'_>, options: &Options) -> usize {
    let peer = fields.peer.as_ref().and_then(|text| address(text));
    let is_proxy = fields.peer.is_some() && peer.is_none_or(|peer| options.may_be_proxy(peer));
    let has = [
        columns::is_method(&fields.method) || columns::is_request(&fields.request),
        columns::is_status(&fields.status),
        columns::is_path(&fields.target) || columns::is_request(&fields.request),
        !present(&fields.agent).is_empty(),
        is_proxy && hops(&fields.forwarded_for).next().is_some_and(|hop| Some(hop) != peer),
    ];
    has.into_iter().filter(|&has| has).count()
}

/// Whether `text` can be read as a time, perhaps with a flag.
pub fn is_time(text: &[u8]) -> bool {
    matches!(TimeReader::new(Some(jiff::tz::TimeZone::UTC), None).read(text, true), Ok(_) | Err(AMBIGUOUS))
}

/// Whether `line` holds an address, as a request does and a title or a header does not.
pub fn has_address(line: &[u8]) -> bool {
    let words = line.split(|byte| !byte.is_ascii_hexdigit() && !b".:".contains(byte));
    let is_address =
        |word: &[u8]| address(word).or_else(|| address(word.rsplit(|&byte| byte == b':').next()?)).is_some();
    !line.starts_with(b"#") && words.into_iter().any(|word| word.len() > 2 && is_address(word))
}

/// Whether `text` could be a whole line of a log.
fn is_line(text: &[u8]) -> bool {
    has_address(text) && find_time(text).is_some()
}

/// `word` as a shell reads it back.
fn shell_word(word: &str) -> String {
    let is_bare = word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:=@".contains(c));
    if is_bare { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
