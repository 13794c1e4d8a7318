//! Common and Combined logs: `[vhost] client ident user [time] "request" status size "referer" "agent" ...`.

use memchr::{memchr_iter, memrchr};

use super::tail;
use crate::addresses::{address, is_upstream, peer};
use crate::fields::{Fields, MISMATCH, Reason, after, before, quoted, split, unescape};
use crate::handling::Handling;
use crate::ja4;

/// What stands first on a line. It is settled once for a file, so that no client can change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Front {
    Client,
    VirtualHost,
    /// X-Forwarded-For in the client's place, as is common behind a load balancer.
    ForwardedFor,
}

pub fn parse(line: &[u8], front: Front) -> Result<Fields<'_>, Reason> {
    let (head, time, rest) = around_time(line).ok_or(MISMATCH)?;
    let mut fields = Fields { time: time.into(), ..Fields::default() };
    let (first, after_first) = split(head, b' ');
    match front {
        // A word that is no address could begin any line, so a host name needs the usual dash after it.
        Front::Client if after_first.starts_with(b"- ") || address(first).is_some() => fields.peer = Some(first.into()),
        Front::Client => return Err(MISMATCH),
        Front::VirtualHost => {
            // OpenLiteSpeed writes `["host"]`.
            let host = first.strip_prefix(b"[\"").and_then(|host| host.strip_suffix(b"\"]")).unwrap_or(first);
            (fields.host, fields.peer) = (host.into(), Some(before(after_first, b' ').into()));
        }
        Front::ForwardedFor => fields.forwarded_for = forwarded_in_front(head)?.into(),
    }

    // Syslog cuts a long line short, which must not hide the request.
    let (request, rest) = quoted(rest).unwrap_or((&rest[1..], b""));
    let (status, rest) = split(rest.trim_ascii_start(), b' ');
    (fields.request, fields.status) = (unescape(request), status.into());
    let after_size = after(rest, b' ');
    if let Some((referer, rest)) = quoted(after_size)
        && let Some((agent, extra)) = quoted(rest.trim_ascii_start())
    {
        (fields.referer, fields.agent) = (unescape(referer), unescape(agent));
        fields.response_micros = tail::response_micros(extra);
        if let Some((handling, is_timed)) = Handling::in_tail(extra) {
            // The time that a request waited at our proxy is none of the application's.
            (fields.handling, fields.response_micros) = (Some(handling), fields.response_micros.filter(|_| is_timed));
            fields.ja4 = ja4::in_tail(extra).into();
        }
        if front != Front::ForwardedFor {
            fields.forwarded_for = forwarded_behind(extra.trim_ascii_start()).into();
        }
    }
    Ok(fields)
}

/// Whether `line` proves its front, and which it suggests. The greatest of a file's is right: the
/// lesser fronts never write a line that proves a greater one, whatever the client sends.
pub fn front(line: &[u8]) -> Option<(bool, Front)> {
    let (head, ..) = around_time(line)?;
    let (first, rest) = split(head, b' ');
    let (second, after) = split(rest, b' ');
    let has_ident = after.starts_with(b"- ") && after.len() > 2;
    Some(match (address(first), address(second)) {
        _ if first.contains(&b',') && !first.contains(&b'"') && forwarded_in_front(head).is_ok() => {
            (true, Front::ForwardedFor)
        }
        _ if second == b"-" => (true, Front::Client),
        (None, _) if has_ident && peer(second).is_some() => (true, Front::VirtualHost),
        (None, _) => return None,
        (Some(_), Some(_)) => (false, if has_ident { Front::VirtualHost } else { Front::Client }),
        (Some(_), None) => (true, Front::Client),
    })
}

/// A user name may hold a false time, but never a bare quote: the real one is followed by `] "`.
pub fn around_time(line: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let quote = memchr_iter(b'"', line).find(|&at| line[..at].ends_with(b"] "))?;
    let open = memrchr(b'[', &line[..quote])?;
    Some((&line[..open], &line[open + 1..quote - 2], &line[quote..]))
}

/// The client writes both the front of the list and the user name, so only one reading may exist.
fn forwarded_in_front(head: &[u8]) -> Result<&[u8], Reason> {
    let mut idents = head.windows(3).enumerate().filter(|(at, gap)| gap == b" - " && at + 3 < head.len());
    match (idents.next(), idents.next()) {
        (Some((at, _)), None) => Ok(&head[..at]),
        _ => Err("its forwarded-for list cannot be told from its user name"),
    }
}

/// nginx's packages log X-Forwarded-For right after the agent. Others label it.
pub fn forwarded_behind(mut extra: &[u8]) -> &[u8] {
    // Some log the upstream there.
    let mut unlabelled = quoted(extra)
        .map(|(list, _)| list)
        .filter(|list| !list.contains(&b':') || !is_upstream(list))
        .unwrap_or_default();
    while !extra.is_empty() {
        let label = &extra[..extra.iter().take_while(|byte| !b"\" ".contains(byte)).count()];
        let (value, rest) = quoted(&extra[label.len()..]).unwrap_or((b"", after(extra, b' ')));
        if [&b"xff="[..], b"x_forwarded_for=", b"forwarded_for="].iter().any(|name| label.eq_ignore_ascii_case(name)) {
            unlabelled = value;
        }
        extra = rest.trim_ascii_start();
    }
    unlabelled
}
