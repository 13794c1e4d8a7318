//! JSON lines. The scanner is lenient on purpose: nginx writes `\x22` and raw bytes unless told
//! otherwise, and a strict parser would let a bot hide its lines by sending such a byte.

use memchr::memmem;

use crate::blocks::MAX_LINE;
use crate::fields::{Fields, MISMATCH, Reason, Text, before, quoted, unescape};
use crate::roles::{ByRole, Name, RankedRole, Role};

const MAX_DEPTH: usize = 64;
const BROKEN: Reason = "it is not a whole JSON object";

pub fn parse(line: &[u8]) -> Result<Fields<'_>, Reason> {
    // Caddy's console format puts the time, level and message in front, with tabs.
    const CADDY: &[u8] = b"\thandled request\t";
    let console = line.first().is_some_and(u8::is_ascii_digit).then(|| memmem::find(line, CADDY)).flatten();
    let mut chosen = scan(console.map_or(line, |at| &line[at + CADDY.len()..]))?;
    if console.is_some() {
        chosen.offer(RankedRole { role: Role::Time, rank: 0 }, before(line, b'\t'));
    }
    if let Some(lack) = chosen.lack() {
        return Err(lack);
    }
    if line.starts_with(br#"{"level":"error""#)
        && memmem::find(&line[..line.len().min(80)], b"http.log.error").is_some()
    {
        return Err("it is Caddy's error entry for a request that has an entry of its own");
    }
    let is_cloudfront = chosen.get(Role::Date).is_some() && memmem::find(line, br#""c-ip":"#).is_some();
    Ok(Fields { utc: console.is_some() || is_cloudfront, ..chosen.fields(unescape) })
}

/// The line that a wrapper such as Docker's holds.
pub fn wrapped(line: &[u8]) -> Option<Text<'_>> {
    let chosen = scan(line).ok()?;
    chosen.lack().and(chosen.get(Role::Wrapped)).map(unescape)
}

/// Finds where objects end in a stream of JSON.
#[derive(Default)]
pub struct Objects {
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl Objects {
    /// Adds `byte` to `object` if it is part of one, and says whether it was the last.
    pub fn push(&mut self, byte: u8, object: &mut Vec<u8>) -> bool {
        if self.depth == 0 && byte != b'{' {
            return false;
        }
        if object.len() <= MAX_LINE {
            object.push(byte);
        }
        match byte {
            _ if std::mem::take(&mut self.escaped) => {}
            b'"' => self.in_string = !self.in_string,
            _ if self.in_string => self.escaped = byte == b'\\',
            b'{' => self.depth += 1,
            b'}' => self.depth -= 1,
            _ => {}
        }
        self.depth == 0
    }
}

fn scan(line: &[u8]) -> Result<ByRole<&[u8]>, Reason> {
    let mut chosen = ByRole::new();
    let body = line.strip_prefix(b"{").ok_or(MISMATCH)?;
    match object(body, Some(Name::EMPTY), 1, &mut chosen)?.trim_ascii() {
        b"" => Ok(chosen),
        _ => Err("it holds more than one JSON value"),
    }
}

/// Reads the members after an opening brace, and returns what follows the closing one.
fn object<'a>(
    mut rest: &'a [u8],
    path: Option<Name>,
    depth: usize,
    chosen: &mut ByRole<&'a [u8]>,
) -> Result<&'a [u8], Reason> {
    loop {
        rest = rest.trim_ascii_start();
        if let Some(after) = rest.strip_prefix(b"}") {
            return Ok(after);
        }
        let (key, after) = quoted(rest).ok_or(BROKEN)?;
        let after = after.trim_ascii_start().strip_prefix(b":").ok_or(BROKEN)?;
        let name = path.map(|path| path.and(key));
        let (text, after) = value(after.trim_ascii_start(), name, depth, chosen)?;
        if let (Some(text), Some(role)) = (text, name.and_then(|name| name.role())) {
            chosen.offer(role, text);
        }
        rest = separator(after, b'}')?;
    }
}

/// Returns a value's text, and what follows it. An array gives its last item: of a repeated
/// header, that is the one that the nearest proxy wrote.
fn value<'a>(
    text: &'a [u8],
    name: Option<Name>,
    depth: usize,
    chosen: &mut ByRole<&'a [u8]>,
) -> Result<(Option<&'a [u8]>, &'a [u8]), Reason> {
    match text.first() {
        Some(b'"') => quoted(text).map(|(text, rest)| (Some(text), rest)).ok_or(BROKEN),
        Some(b'{' | b'[') if depth == MAX_DEPTH => Err("its JSON is nested more than 64 deep"),
        Some(b'{') => Ok((None, object(&text[1..], name.map(|name| name.and(b".")), depth + 1, chosen)?)),
        Some(b'[') => {
            let (mut last, mut rest) = (None, text[1..].trim_ascii_start());
            while !rest.starts_with(b"]") {
                (last, rest) = value(rest, None, depth + 1, chosen)?;
                rest = separator(rest, b']')?.trim_ascii_start();
            }
            Ok((last, &rest[1..]))
        }
        _ => {
            let (bare, rest) = text.split_at(text.iter().position(|byte| b",}]".contains(byte)).ok_or(BROKEN)?);
            Ok((Some(if bare.trim_ascii() == b"null" { b"" } else { bare.trim_ascii() }), rest))
        }
    }
}

/// Steps over a comma, or stops in front of `close`.
fn separator(text: &[u8], close: u8) -> Result<&[u8], Reason> {
    match text.trim_ascii_start() {
        [b',', rest @ ..] => Ok(rest),
        rest if rest.first() == Some(&close) => Ok(rest),
        _ => Err(BROKEN),
    }
}
