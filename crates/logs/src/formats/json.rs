//! JSON lines. The scanner is lenient on purpose: nginx writes `\x22` and raw bytes unless told
//! otherwise, and a strict parser would let a bot hide its lines by sending such a byte.

use memchr::memmem;

use crate::fields::{Fields, MISMATCH, Reason, Text, before, decode_hex, present, quoted, unescape};
use crate::roles::{ByRole, Name, RankedRole, Role};

const MAX_DEPTH: usize = 64;
const BROKEN: Reason = "it is not a whole JSON object";

pub fn parse(line: &[u8]) -> Result<Fields<'_>, Reason> {
    // Caddy's console format puts the time, level and message in front, with tabs.
    const CADDY: &[u8] = b"\thandled request\t";
    let console = line.first().is_some_and(u8::is_ascii_digit).then(|| memmem::find(line, CADDY)).flatten();
    let mut chosen = scan(console.map_or(line, |at| &line[at + CADDY.len()..]))?;
    if console.is_some() {
        chosen.offer(RankedRole::best(Role::Time), before(line, b'\t'));
    }
    chosen.settle_unit(|role, chosen| match role {
        Role::Time if console.is_some() => Some(Name::EMPTY.and(b"ts")),
        _ => Name::ranked(role, chosen.rank(role)?),
    });
    if let Some(lack) = chosen.lack() {
        return Err(lack);
    }
    if line.starts_with(br#"{"level":"error""#)
        && memmem::find(&line[..line.len().min(80)], b"http.log.error").is_some()
    {
        return Err("it is Caddy's error entry for a request that has an entry of its own");
    }
    let is_cloudfront = chosen.get(Role::Date).is_some() && memmem::find(line, br#""c-ip":"#).is_some();
    let mut fields = Fields { utc: console.is_some() || is_cloudfront, ..chosen.fields(unescape) };
    let may_be_akamai =
        fields.agent.starts_with(b"Mozilla%") || fields.target.first().is_some_and(|&first| first != b'/');
    if may_be_akamai && memmem::find(line, br#""reqPath":"#).is_some() {
        read_as_akamai(&mut fields);
    }
    Ok(fields)
}

/// Akamai encodes the user agent, and may leave out a path's first slash.
fn read_as_akamai(fields: &mut Fields<'_>) {
    let spaced: Vec<u8> = fields.agent.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    fields.agent = decode_hex(&spaced, b'%').into_owned().into();
    if !fields.target.starts_with(b"/") {
        fields.target = [b"/", present(&fields.target)].concat().into();
    }
}

/// The line that a wrapper such as Docker's holds.
pub fn wrapped(line: &[u8]) -> Option<Text<'_>> {
    let chosen = scan(line).ok()?;
    chosen.lack().and(chosen.get(Role::Wrapped)).map(unescape)
}

/// Whatever wants some of the values in a line.
pub trait Keys<'a> {
    type Path: Copy;

    /// The path of `key` inside `parent`. `None` if nothing there is wanted.
    fn child(&mut self, parent: Self::Path, key: &[u8]) -> Option<Self::Path>;

    /// Takes a value, still escaped.
    fn offer(&mut self, path: Self::Path, value: &'a [u8]);
}

/// Knows keys by their usual names.
impl<'a> Keys<'a> for ByRole<&'a [u8]> {
    /// Whether it is the root, and its name.
    type Path = (bool, Name);

    fn child(&mut self, (is_root, parent): Self::Path, key: &[u8]) -> Option<Self::Path> {
        Some((false, if is_root { parent } else { parent.and(b".") }.and(key)))
    }

    fn offer(&mut self, (_, name): Self::Path, value: &'a [u8]) {
        name.role().into_iter().for_each(|role| ByRole::offer(self, role, value));
    }
}

fn scan(line: &[u8]) -> Result<ByRole<&[u8]>, Reason> {
    let mut chosen = ByRole::new();
    walk(line, (true, Name::EMPTY), &mut chosen).map(|()| chosen)
}

pub fn walk<'a, K: Keys<'a>>(line: &'a [u8], root: K::Path, keys: &mut K) -> Result<(), Reason> {
    let body = line.strip_prefix(b"{").ok_or(MISMATCH)?;
    object(body, Some(root), 1, keys)?.trim_ascii().is_empty().then_some(()).ok_or("it holds more than one JSON value")
}

/// Reads the members after an opening brace, and returns what follows the closing one.
fn object<'a, K: Keys<'a>>(
    mut rest: &'a [u8],
    path: Option<K::Path>,
    depth: usize,
    keys: &mut K,
) -> Result<&'a [u8], Reason> {
    loop {
        rest = rest.trim_ascii_start();
        if let Some(after) = rest.strip_prefix(b"}") {
            return Ok(after);
        }
        let (key, after) = quoted(rest).ok_or(BROKEN)?;
        let after = after.trim_ascii_start().strip_prefix(b":").ok_or(BROKEN)?;
        let path = path.and_then(|parent| keys.child(parent, key));
        let (text, after) = value(after.trim_ascii_start(), path, depth, keys)?;
        if let (Some(text), Some(path)) = (text, path) {
            keys.offer(path, text);
        }
        rest = separator(after, b'}')?;
    }
}

/// Returns a value's text, and what follows it. An array gives its last item: of a repeated
/// header, that is the one that the nearest proxy wrote.
fn value<'a, K: Keys<'a>>(
    text: &'a [u8],
    path: Option<K::Path>,
    depth: usize,
    keys: &mut K,
) -> Result<(Option<&'a [u8]>, &'a [u8]), Reason> {
    match text.first() {
        Some(b'"') => quoted(text).map(|(text, rest)| (Some(text), rest)).ok_or(BROKEN),
        Some(b'{' | b'[') if depth == MAX_DEPTH => Err("its JSON is nested more than 64 deep"),
        Some(b'{') => Ok((None, object(&text[1..], path, depth + 1, keys)?)),
        Some(b'[') => {
            let (mut last, mut rest) = (None, text[1..].trim_ascii_start());
            while !rest.starts_with(b"]") {
                (last, rest) = value(rest, None, depth + 1, keys)?;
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
