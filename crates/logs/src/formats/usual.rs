//! A short cut for the commonest line of all: Combined, from an address, with no user name, escape or forwarded address.
//!
//! Whatever it reads, [`super::combined`] would read the same. Any other line is left to that.

use std::net::IpAddr;

use memchr::memchr2;

use super::combined::forwarded_behind;
use super::tail;
use crate::addresses::address;
use crate::fields::{present, status};
use crate::handling::Handling;

const TIME_LENGTH: usize = "02/Mar/2026:12:00:00 +0000".len();
const PROTOCOL_LENGTH: usize = " HTTP/1.1".len();

pub struct Usual<'a> {
    pub client: IpAddr,
    pub time: &'a [u8],
    pub method: &'a [u8],
    pub target: &'a [u8],
    pub status: u16,
    pub agent: &'a [u8],
    pub referer: &'a [u8],
    pub protocol: &'a [u8],
    pub response_micros: Option<u32>,
}

#[inline]
pub fn parse(line: &[u8]) -> Option<Usual<'_>> {
    let (client, rest) = line.split_at(memchr2(b' ', b'"', line)?);
    let (time, rest) = rest.strip_prefix(b" - - [")?.split_first_chunk::<TIME_LENGTH>()?;
    let (request, rest) = up_to_quote(rest.strip_prefix(b"] \"")?)?;
    let (method, target) = request.split_at(request.iter().position(|byte| !byte.is_ascii_uppercase())?);
    let (target, protocol) = target.strip_prefix(b" ")?.split_last_chunk::<PROTOCOL_LENGTH>()?;
    let [b' ', code @ .., b' '] = rest.get(..5)? else { return None };
    let size = rest[5..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let rest = rest[5 + size..].strip_prefix(b" \"")?;
    let (referer, after_referer) = match rest.strip_prefix(b"-\"") {
        Some(after) => (&b""[..], after),
        None => up_to_quote(rest)?,
    };
    let (agent, extra) = up_to_quote(after_referer.strip_prefix(b" \"")?)?;
    let response_micros = if matches!(extra, b"" | b" \"-\"") { None } else { timed(extra)? };
    let is_usual = !method.is_empty()
        && target.starts_with(b"/")
        && !target.last()?.is_ascii_whitespace()
        && matches!(protocol, b" HTTP/1.1" | b" HTTP/2.0" | b" HTTP/3.0" | b" HTTP/1.0")
        && status(code) > 0
        && time.map(|byte| byte == b'[' || byte == b'"') == [false; TIME_LENGTH];
    let client = is_usual.then(|| address(client))??;
    let (status, agent, protocol) = (status(code), present(agent), &protocol[1..]);
    Some(Usual { client, time, method, target, status, agent, referer, protocol, response_micros })
}

/// The response time, if any, in what follows the agent. `None` if a forwarded address may stand there too, or our
/// proxy's notes do.
#[inline(never)]
fn timed(extra: &[u8]) -> Option<Option<u32>> {
    let is_header_first = extra.starts_with(b" \"") && !extra.starts_with(b" \"-\"");
    let is_direct = !is_header_first && present(forwarded_behind(extra.trim_ascii_start())).is_empty();
    (is_direct && Handling::in_tail(extra).is_none()).then(|| tail::response_micros(extra))
}

/// The text before the next quote, and after it. `None` if an escape comes first.
#[inline]
fn up_to_quote(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (before, rest) = text.split_at(memchr2(b'"', b'\\', text)?);
    Some((before, rest.strip_prefix(b"\"")?))
}
