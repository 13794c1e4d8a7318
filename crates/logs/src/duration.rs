//! Reads how long a response took, in whichever unit the server wrote it.

use std::ops::Range;

/// So many seconds are a moment in 2008 to 2039, under a name such as `request_time`, and no duration.
const MOMENTS: Range<f64> = 1.2e9..2.2e9;
const MICROS_PER_SECOND: f64 = 1e6;
/// nginx writes its timers to the millisecond.
const NGINX_DECIMALS: usize = 3;

/// What a number counts, if no unit follows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Unit {
    /// Only a value such as `12ms` is read.
    #[default]
    Unknown,
    Seconds,
    Millis,
    Micros,
    Nanos,
    /// Seconds as nginx and Caddy write them. A whole number is some other server's, in any unit.
    FractionalSeconds,
    /// `time-taken`: seconds with a fraction from CloudFront and Azure, and whole milliseconds from IIS.
    SecondsOrWholeMillis,
}

impl Unit {
    /// How each is spelled, after a number or at the end of a name.
    pub const SPELLINGS: [(Self, &[&str]); 4] = [
        (Self::Micros, &["us", "µs", "μs", "usec", "usecs", "micros", "microseconds"]),
        (Self::Nanos, &["ns", "nsec", "nanos", "nanoseconds"]),
        (Self::Millis, &["ms", "msec", "msecs", "millis", "milliseconds"]),
        (Self::Seconds, &["s", "sec", "secs", "seconds"]),
    ];

    pub fn spelled(word: &[u8]) -> Option<Self> {
        let is_it = |own: &&str| own.as_bytes().eq_ignore_ascii_case(word);
        Self::SPELLINGS.into_iter().find(|(_, words)| words.iter().any(is_it)).map(|(unit, _)| unit)
    }

    /// Its name in `--field`, if it has one.
    pub fn word(self) -> Option<&'static str> {
        Self::SPELLINGS.into_iter().find(|&(unit, _)| unit == self).map(|(_, words)| words[0])
    }

    /// This, or `other` if this is unknown.
    pub fn or(self, other: impl FnOnce() -> Self) -> Self {
        if self == Self::Unknown { other() } else { self }
    }

    /// The microseconds in one of these, when it counts `number`.
    fn scale(self, number: &[u8]) -> Option<f64> {
        let is_whole = || number.iter().all(u8::is_ascii_digit);
        match self {
            Self::Unknown => None,
            Self::FractionalSeconds if is_whole() && number != b"0" => None,
            Self::SecondsOrWholeMillis if is_whole() => Some(1e3),
            Self::Seconds | Self::FractionalSeconds | Self::SecondsOrWholeMillis => Some(MICROS_PER_SECOND),
            Self::Millis => Some(1e3),
            Self::Micros => Some(1.0),
            Self::Nanos => Some(1e-3),
        }
    }
}

/// The upstream's time if there is one, since the server's own includes waiting for a slow client.
pub fn preferred(upstream: &[u8], own: &[u8], unit: Unit) -> Option<u32> {
    micros(upstream, unit).or_else(|| micros(own, unit))
}

/// `None` for a dash, a negative number or junk. A list, with a time for each upstream that was tried, adds up.
pub fn micros(text: &[u8], unit: Unit) -> Option<u32> {
    let mut total = None;
    for item in items(text).filter(|&item| item != b"-") {
        total = Some(total.unwrap_or(0.0) + one(item, unit)?);
    }
    // The cast saturates.
    total.filter(|total| !MOMENTS.contains(&(total / MICROS_PER_SECOND))).map(|total| (total + 0.5) as u32)
}

/// Whether `text` is written as nginx writes a timer, or a list of them. Little else in a log has three decimals.
pub fn is_nginx_timer(text: &[u8]) -> bool {
    let has_decimals = |item: &[u8]| item.iter().rev().position(|&byte| byte == b'.') == Some(NGINX_DECIMALS);
    items(text).all(|item| item == b"-" || has_decimals(item)) && micros(text, Unit::Seconds).is_some()
}

/// The length of the word that `text` begins with, or of a list such as `0.1, 0.2 : 0.3`. `separator` ends it too.
pub fn list_length(text: &[u8], separator: u8) -> usize {
    let mut length = 0;
    loop {
        let is_in_item = |&&byte: &&u8| byte != separator && !matches!(byte, b' ' | b'\t' | b'"' | b',');
        length += text[length..].iter().take_while(is_in_item).count();
        let is_item = |next: &[u8]| matches!(next, [b'0'..=b'9' | b'-' | b'[', ..]) || next.starts_with(b"unix:");
        match gap(&text[length..]) {
            Some(gap) if is_item(&text[length + gap..]) => length += gap,
            _ => return length,
        }
    }
}

/// nginx puts a comma between the servers that it tried, and a colon where it went on to another group of them.
fn gap(text: &[u8]) -> Option<usize> {
    match text {
        [b',', b' ', ..] => Some(2),
        [b' ', b':', b' ', ..] => Some(3),
        _ => None,
    }
}

fn items(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let next = (0..text.len()).find_map(|at| Some((at, gap(&text[at..])?)));
        rest = next.map(|(at, gap)| &text[at + gap..]);
        Some(next.map_or(text, |(at, _)| &text[..at]))
    })
}

/// The microseconds in `0.25`, `12ms`, `12 ms` or Go's `1m2.5s`.
fn one(text: &[u8], unit: Unit) -> Option<f64> {
    // HAProxy marks a time that it logged before the response had ended.
    let (mut rest, mut total) = (text.strip_prefix(b"+").unwrap_or(text), None);
    while rest.first().is_some_and(u8::is_ascii_digit) {
        let is_of_number = |byte: &&u8| matches!(byte, b'0'..=b'9' | b'.' | b'e' | b'E' | b'+' | b'-');
        let (number, after) = rest.split_at(rest.iter().take_while(is_of_number).count());
        let (suffix, after) = after.split_at(after.iter().take_while(|byte| !byte.is_ascii_digit()).count());
        let scale = match suffix {
            b"" if total.is_none() => unit.scale(number)?,
            b"m" => 60.0 * MICROS_PER_SECOND,
            b"h" => 3600.0 * MICROS_PER_SECOND,
            _ => Unit::spelled(suffix.trim_ascii_start())?.scale(number)?,
        };
        total = Some(total.unwrap_or(0.0) + str::from_utf8(number).ok()?.parse::<f64>().ok()? * scale);
        rest = after;
    }
    total
}
