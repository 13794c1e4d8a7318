//! The default logs of HAProxy, Envoy and AWS load balancers.

use memchr::{memchr, memmem, memrchr};

use crate::addresses::{address, without_port};
use crate::duration::{Unit, micros, preferred};
use crate::fields::{Fields, MISMATCH, Reason, Text, after, before, decode_hex, quoted, split, unescape};
use crate::roles::{FieldNames, Role};

pub fn word(text: &[u8], index: usize) -> &[u8] {
    text.split(|&byte| byte == b' ').nth(index).unwrap_or_default()
}

/// These formats write a port after every address, even an IPv6 one with no brackets.
fn socket(text: &[u8]) -> Result<Option<Text<'_>>, Reason> {
    let bare = without_port(text);
    (bare.len() < text.len() && (address(bare).is_some() || bare == b"unix")).then(|| Some(bare.into())).ok_or(MISMATCH)
}

/// Which of HAProxy's captured headers hold what, counted from 1. The log does not name them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Captures {
    forwarded: Option<usize>,
    host: Option<usize>,
    agent: Option<usize>,
    referer: Option<usize>,
}

impl Captures {
    pub const NONE: Self = Self { forwarded: None, host: None, agent: None, referer: None };
    /// A header can be any of the first so many.
    pub const MOST: usize = 16;

    /// `None` unless some are `named` by their numbers.
    pub fn new(named: &FieldNames) -> Option<Self> {
        let number = |role| named.get(role)?.parse().ok();
        let captures = Self {
            forwarded: number(Role::ForwardedFor),
            host: number(Role::Host),
            agent: number(Role::Agent),
            referer: number(Role::Referer),
        };
        (captures != Self::NONE).then_some(captures)
    }

    pub fn forwarded_in(number: usize) -> Self {
        Self { forwarded: Some(number), ..Self::NONE }
    }

    /// The first braces in `text` hold the request's. HAProxy escapes braces and bars inside them.
    pub fn fill<'a>(self, text: &'a [u8], fields: &mut Fields<'a>) {
        let places = [
            (self.forwarded, &mut fields.forwarded_for),
            (self.host, &mut fields.host),
            (self.agent, &mut fields.agent),
            (self.referer, &mut fields.referer),
        ];
        for (number, field) in places.into_iter().filter_map(|(number, field)| Some((number?, field))) {
            let mut headers = before(after(text, b'{'), b'}').split(|&byte| byte == b'|');
            *field = decode_hex(headers.nth(number.saturating_sub(1)).unwrap_or_default(), b'#');
        }
    }
}

/// `client:port [time] frontend backend/server timers status bytes ... {headers} "request"`
pub fn haproxy(line: &[u8], captures: Captures) -> Result<Fields<'_>, Reason> {
    let (client, rest) = split(line, b' ');
    let (time, rest) = split(rest.strip_prefix(b"[").ok_or(MISMATCH)?, b']');
    let are_timers = |word: &[u8]| word.contains(&b'/') && word.iter().all(|byte| b"0123456789/+-".contains(byte));
    let opening = memmem::find(rest, b" \"").filter(|&at| are_timers(word(&rest[..at], 3))).ok_or(MISMATCH)?;
    // A long request is cut short, and loses its closing quote.
    let request = decode_hex(before(&rest[opening + 2..], b'"'), b'#');
    let mut fields =
        Fields { peer: socket(client)?, time: time.into(), status: word(rest, 4).into(), request, ..Fields::default() };
    let mut timers = word(rest, 3).split(|&byte| byte == b'/');
    // `TR/Tw/Tc/Tr/Ta`: the fourth is the wait for the server's headers, and the fifth the whole request.
    if let (Some(server), Some(active)) = (timers.nth(3), timers.next()) {
        fields.response_micros = preferred(server, active, Unit::Millis);
    }
    if captures != Captures::NONE {
        // The captured cookies stand before the counts of connections, and may hold braces.
        let follows_counts = |&at: &usize| at > 0 && rest[at - 1].is_ascii_digit();
        let start = memmem::rfind_iter(&rest[..opening], b" {").find(follows_counts).unwrap_or(opening);
        captures.fill(&rest[start..opening], &mut fields);
    }
    Ok(fields)
}

/// `[time] "request" status ... "forwarded-for" "agent" "id" "authority" "upstream"`, to which Istio adds the peer.
pub fn envoy(line: &[u8]) -> Result<Fields<'_>, Reason> {
    let (time, rest) = split(line.strip_prefix(b"[").ok_or(MISMATCH)?, b']');
    let rest = rest.strip_prefix(b" \"").ok_or(MISMATCH)?;
    let before_status = |&at: &usize| rest.get(at + 2).is_some_and(u8::is_ascii_digit);
    let (request, rest) = rest.split_at(memmem::find_iter(rest, b"\" ").find(before_status).ok_or(MISMATCH)?);
    // Envoy escapes nothing, so a header can pose as two fields. Then nobody can tell which one did.
    let gaps: Vec<usize> = memmem::find_iter(rest, b"\" \"").take(5).collect();
    let &[a, b, c, d] = &gaps[..] else { return Err("its quoted fields cannot be told apart") };
    let forwarded_for = &rest[memrchr(b'"', &rest[..a]).ok_or(MISMATCH)? + 1..a];
    let peer = word(after(&rest[d + 3..], b'"'), 4);
    Ok(Fields {
        time: time.into(),
        peer: address(peer).map(|_| peer.into()),
        forwarded_for: forwarded_for.into(),
        request: request.into(),
        status: word(rest, 1).into(),
        agent: rest[a + 3..b].into(),
        host: rest[c + 3..d].into(),
        response_micros: envoy_timers(rest),
        ..Fields::default()
    })
}

/// `" status flags received sent duration upstream-time "`. Istio puts details and a quoted reason after the flags.
/// They are counted from the front, since a client's quotes may follow them.
fn envoy_timers(after_request: &[u8]) -> Option<u32> {
    let mut parts = after_request.split(|&byte| byte == b'"').map(<[u8]>::trim_ascii);
    let first = parts.nth(1)?;
    let is_istio = !word(first, 2).first().is_some_and(u8::is_ascii_digit);
    let (numbers, duration) = if is_istio { (parts.nth(1)?, 2) } else { (first, 4) };
    preferred(word(numbers, duration + 1), word(numbers, duration), Unit::Millis)
}

/// `[type] time balancer client:port target timers status ... "request" "agent" ...`; a Classic Load Balancer has no type.
pub fn aws(line: &[u8]) -> Result<Fields<'_>, Reason> {
    let line = if line.first().is_some_and(u8::is_ascii_digit) { line } else { after(line, b' ') };
    let (head, rest) = line.split_at(memchr(b'"', line).ok_or(MISMATCH)?);
    let peer = socket(word(head, 2))
        .ok()
        .filter(|_| word(head, 0).ends_with(b"Z") && !word(head, 7).is_empty())
        .ok_or(MISMATCH)?;
    let (request, rest) = quoted(rest).unwrap_or((&rest[1..], b""));
    Ok(Fields {
        time: word(head, 0).into(),
        peer,
        status: word(head, 7).into(),
        // The second of the three timers is the target's.
        response_micros: micros(word(head, 5), Unit::Seconds),
        request: unescape(request),
        agent: quoted(rest.trim_ascii_start()).map(|(agent, _)| unescape(agent)).unwrap_or_default(),
        ..Fields::default()
    })
}
