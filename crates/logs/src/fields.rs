//! The parts of a line that matter, whatever its format, and how their text is read.

use std::borrow::Cow;

use memchr::{memchr, memchr2, memmem, memrchr};

use crate::handling::Handling;

pub type Text<'a> = Cow<'a, [u8]>;
/// Why a line was skipped.
pub type Reason = &'static str;

pub const MISMATCH: Reason = "it is not an access log line";
pub const NO_CLIENT: Reason = "its client is not an address";

#[derive(Debug, Default)]
pub struct Fields<'a> {
    pub time: Text<'a>,
    /// The date, where it has a field of its own.
    pub date: Text<'a>,
    /// The format's times are UTC even though they do not say so.
    pub utc: bool,
    /// Who connected, or the client as the server itself resolved it. `None` if the format has neither.
    pub peer: Option<Text<'a>>,
    pub forwarded_for: Text<'a>,
    /// The whole request line, where method and target have no fields of their own.
    pub request: Text<'a>,
    pub method: Text<'a>,
    pub target: Text<'a>,
    pub query: Text<'a>,
    pub host: Text<'a>,
    pub agent: Text<'a>,
    pub referer: Text<'a>,
    /// Where it has a field of its own.
    pub protocol: Text<'a>,
    pub ja4: Text<'a>,
    pub status: Text<'a>,
    pub response_micros: Option<u32>,
    pub handling: Option<Handling>,
}

impl Fields<'_> {
    /// Such as `HTTP/1.1`. Some logs give the scheme under the same name, and that is left out.
    pub fn protocol(&self) -> &[u8] {
        if is_protocol(&self.protocol) {
            return &self.protocol;
        } else if self.request.is_empty() {
            return b"";
        }
        memrchr(b' ', &self.request)
            .map(|at| &self.request[at + 1..])
            .filter(|word| is_protocol(word))
            .unwrap_or_default()
    }

    /// The date and the time as one text.
    pub fn moment(&self) -> Text<'_> {
        match (&self.date[..], &self.time[..]) {
            (whole, b"") | (b"", whole) => whole.into(),
            (zone @ [b'+' | b'-', ..], time) => [time, b" ", zone].concat().into(),
            // A spreadsheet may hold the time of day as a fraction.
            (date, time @ [b'0', b'.' | b',', ..]) => [date, b" ", time].concat().into(),
            // A column of dates may stand beside one that has the date as well.
            (_, time) if time.iter().take(3).all(|&byte| byte != b':') => time.into(),
            (date, time) => [date, b" ", time].concat().into(),
        }
    }
}

/// Servers write a dash for a missing value.
pub fn present(text: &[u8]) -> &[u8] {
    if text == b"-" { b"" } else { text }
}

/// The text before the first `separator`, and after it.
#[inline]
pub fn split(text: &[u8], separator: u8) -> (&[u8], &[u8]) {
    // Most fields end within a few bytes, sooner than a vector search pays off.
    let near = text.iter().take(8).position(|&byte| byte == separator);
    near.or_else(|| memchr(separator, text)).map_or((text, b""), |at| (&text[..at], &text[at + 1..]))
}

/// The text before the first `separator`, or all of it.
#[inline]
pub fn before(text: &[u8], separator: u8) -> &[u8] {
    let (before, _) = split(text, separator);
    before
}

/// The text after the first `separator`, or none of it.
#[inline]
pub fn after(text: &[u8], separator: u8) -> &[u8] {
    let (_, after) = split(text, separator);
    after
}

/// Reads the quoted text that `text` starts with. Returns it, still escaped, and what follows it.
pub fn quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let body = text.strip_prefix(b"\"")?;
    let mut at = 0;
    loop {
        at += memchr2(b'"', b'\\', body.get(at..)?)?;
        if body[at] == b'"' {
            return Some((&body[..at], &body[at + 1..]));
        }
        at += 2;
    }
}

/// Undoes the backslash escapes of nginx, Apache and JSON.
pub fn unescape(text: &[u8]) -> Text<'_> {
    if memchr(b'\\', text).is_none() {
        return text.into();
    }
    let (mut plain, mut rest) = (Vec::with_capacity(text.len()), text);
    while let Some(at) = memchr(b'\\', rest) {
        plain.extend_from_slice(&rest[..at]);
        rest = &rest[at..];
        let (byte, length) = match rest.get(1) {
            Some(&same @ (b'"' | b'\\' | b'/')) => (same, 2),
            Some(b'n') => (b'\n', 2),
            Some(b'r') => (b'\r', 2),
            Some(b't') => (b'\t', 2),
            Some(b'b') => (8, 2),
            Some(b'v') => (11, 2),
            Some(b'f') => (12, 2),
            Some(b'x') => hex(rest.get(2..4)).map_or((b'\\', 1), |byte| (byte as u8, 4)),
            Some(b'u') if let Some((character, length)) = unicode(rest) => {
                plain.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                rest = &rest[length..];
                continue;
            }
            _ => (b'\\', 1),
        };
        plain.push(byte);
        rest = &rest[length..];
    }
    plain.extend_from_slice(rest);
    plain.into()
}

/// Reads `\uXXXX`, or a surrogate pair of them.
fn unicode(text: &[u8]) -> Option<(char, usize)> {
    let first = hex(text.get(2..6))?;
    let second = hex(text.get(6..12).and_then(|escape| escape.strip_prefix(b"\\u")));
    let character = char::decode_utf16([first].into_iter().chain(second)).next()?.unwrap_or('\u{fffd}');
    Some((character, 6 * character.len_utf16()))
}

/// Undoes escapes of the form `marker` and two hexadecimal digits.
pub fn decode_hex(text: &[u8], marker: u8) -> Text<'_> {
    if memchr(marker, text).is_none() {
        return text.into();
    }
    let (mut plain, mut at) = (Vec::with_capacity(text.len()), 0);
    while let Some(&byte) = text.get(at) {
        let escaped = hex(text.get(at + 1..at + 3)).filter(|_| byte == marker);
        plain.push(escaped.map_or(byte, |byte| byte as u8));
        at += if escaped.is_some() { 3 } else { 1 };
    }
    plain.into()
}

/// A status code, or 0. A spreadsheet may have added `.0`.
pub fn status(text: &[u8]) -> u16 {
    match text {
        [a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9']
        | [a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b'.', ..] => {
            [a, b, c].iter().fold(0, |status, digit| status * 10 + u16::from(**digit - b'0'))
        }
        _ => 0,
    }
}

fn hex(digits: Option<&[u8]>) -> Option<u16> {
    digits?.iter().try_fold(0, |value: u16, &digit| Some(value << 4 | char::from(digit).to_digit(16)? as u16))
}

/// The method and target of a request line. A garbled line is all target.
pub fn request_line(line: &[u8]) -> (&[u8], &[u8]) {
    let (method, rest) = split(line, b' ');
    let is_method = method.iter().all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(byte));
    if rest.is_empty() || !is_method || method == b"-" {
        return (b"", line);
    }
    let protocol = memrchr(b' ', rest).filter(|&at| is_protocol(&rest[at + 1..]));
    match rest[..protocol.unwrap_or(rest.len())].trim_ascii() {
        // Gin quotes the target alone.
        [b'"', target @ .., b'"'] if protocol.is_none() => (method, target),
        target => (method, target),
    }
}

/// The length of the ordinary request line that `text` begins with: a method, a path and a protocol.
pub fn request_length(text: &[u8]) -> Option<usize> {
    let (method, rest) = split(text, b' ');
    let (path, rest) = split(rest, b' ');
    let version = rest.get("HTTP/".len()..)?.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b'.').count();
    let is_ordinary = method.iter().all(u8::is_ascii_alphabetic) && path.starts_with(b"/") && is_protocol(rest);
    is_ordinary.then_some(text.len() - rest.len() + "HTTP/".len() + version)
}

pub fn is_protocol(text: &[u8]) -> bool {
    text.starts_with(b"HTTP/") || text.starts_with(b"http/")
}

/// Splits an absolute URL into its host, and its path and query. Any other target has no host.
pub fn without_origin(target: &[u8]) -> (&[u8], &[u8]) {
    let scheme = || memmem::find(&target[..target.len().min(8)], b"://");
    match (!target.starts_with(b"/")).then(scheme).flatten() {
        Some(at) if target[..at].iter().all(u8::is_ascii_alphanumeric) => {
            let rest = &target[at + 3..];
            rest.split_at(memchr2(b'/', b'?', rest).unwrap_or(rest.len()))
        }
        _ => (b"", target),
    }
}
