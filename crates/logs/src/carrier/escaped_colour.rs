//! Colour codes as rsyslog writes them, with `#033` in the place of ESC.
//!
//! A server escapes a client's ESC, but `#033[0m` is plain text that any client can send. So a code is taken off only
//! where it cannot be in a client's field: before the line's first quote, around a request that those quotes hold, and
//! around the status after them.

use std::sync::LazyLock;

use memchr::{memchr, memmem};
use regex::bytes::Regex;

use super::anchored;
use crate::fields::{Text, quoted};
use crate::formats::Format;
use crate::formats::combined::Front;

pub const CODE: &str = r"#033\[[0-9;]{0,20}m";
/// A client that wraps its own request line in codes is answered with this status.
const BAD_REQUEST: &[u8] = b" 400";

static ANYWHERE: LazyLock<Regex> = LazyLock::new(|| Regex::new(CODE).expect("a valid pattern"));
static REQUEST: LazyLock<Regex> =
    LazyLock::new(|| anchored(&format!("(?:{CODE})+([A-Z]+ [^ ]+ HTTP/[0-9.]+)(?:{CODE})+$")));
static STATUS: LazyLock<Regex> = LazyLock::new(|| anchored(&format!(" (?:{CODE})+[0-9]{{3}}[A-Za-z -]*(?:{CODE})+")));

/// Whether lines in `format` have their first quote at the request, and none of a client's fields before it.
pub fn suits(format: &Format) -> bool {
    match format {
        Format::Combined(Front::Client) | Format::Gin => true,
        Format::Template(template) => template.is_servers_up_to_quoted_request(),
        _ => false,
    }
}

pub fn take_off(line: &[u8]) -> Text<'_> {
    let Some(quote) = memmem::find(line, b"#033[").and_then(|_| memchr(b'"', line)) else { return line.into() };
    let Some((request, tail)) = quoted(&line[quote..]) else { return line.into() };
    let (status, rest) = tail.split_at(STATUS.find(tail).map_or(0, |found| found.end()));
    let [head, status] = [&line[..quote], status].map(|part| ANYWHERE.replace_all(part, b""));
    let tail = [&status[..], rest].concat();
    let plain = REQUEST.captures(request).and_then(|parts| parts.get(1)).filter(|_| !tail.starts_with(BAD_REQUEST));
    [&head[..], b"\"", plain.map_or(request, |plain| plain.as_bytes()), b"\"", &tail].concat().into()
}
