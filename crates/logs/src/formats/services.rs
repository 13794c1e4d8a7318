//! The logs of Nginx Proxy Manager, Heroku's router, Amazon S3, bunny.net, Squid and Gin.

use memchr::{memchr, memrchr};

use super::balancers::word;
use super::pairs::pairs;
use crate::addresses::{address, peer};
use crate::duration::{Unit, micros, preferred};
use crate::fields::{Fields, MISMATCH, Reason, Text, after, quoted, split, unescape};
use crate::time_shape::time_length;

/// As in `Mon Mar  2 12:00:00 +0000 2026`.
const MAX_TIME_WORDS: usize = 6;

/// `[time] [cache upstream-status] status - method scheme host "target" [Client address] ... "agent" "referer"`
pub fn proxy_manager(line: &[u8]) -> Result<Fields<'_>, Reason> {
    let (time, rest) = split(line.strip_prefix(b"[").ok_or(MISMATCH)?, b']');
    let (head, rest) = rest.split_at(memchr(b'"', rest).ok_or(MISMATCH)?);
    let (target, rest) = quoted(rest).ok_or(MISMATCH)?;
    let (client, rest) = split(rest.strip_prefix(b" [Client ").ok_or(MISMATCH)?, b']');
    let mut words = head.trim_ascii_end().rsplit(|&byte| byte == b' ');
    let [Some(host), Some(_scheme), Some(method), Some(b"-"), Some(status)] = std::array::from_fn(|_| words.next())
    else {
        return Err(MISMATCH);
    };
    let agent = memchr(b'"', rest).and_then(|at| quoted(&rest[at..]));
    let referer = agent.and_then(|(_, rest)| quoted(rest.trim_ascii_start()));
    Ok(Fields {
        time: time.into(),
        peer: Some(client.into()),
        method: method.into(),
        referer: referer.map(|(referer, _)| unescape(referer)).unwrap_or_default(),
        target: unescape(target),
        host: host.into(),
        status: status.into(),
        agent: agent.map(|(agent, _)| unescape(agent)).unwrap_or_default(),
        ..Fields::default()
    })
}

/// `time heroku[router]: at=info method=GET path="/" ... fwd="list" ...`, or the same from a drain.
pub fn heroku(line: &[u8]) -> Result<Fields<'_>, Reason> {
    let line = if line.starts_with(b"<") { after(line, b' ') } else { line };
    let (time, rest) = line.split_at(time_length(line).ok_or(MISMATCH)?);
    // An app's own lines are among these, and may repeat whatever a client sent.
    let from_drain = || after(rest.strip_prefix(b" ")?, b' ').strip_prefix(b"heroku router - ");
    let is_app = word(rest, 1).ends_with(b":");
    let rest = rest.strip_prefix(b" heroku[router]: ").or_else(|| from_drain().filter(|_| !is_app));
    let mut fields = Fields { time: time.into(), ..Fields::default() };
    let mut services = 0;
    for (key, value) in pairs(rest.ok_or("it is not from Heroku's router")?).flatten() {
        let field = match key {
            b"method" => &mut fields.method,
            b"path" => &mut fields.target,
            b"host" => &mut fields.host,
            b"fwd" => &mut fields.forwarded_for,
            b"status" => &mut fields.status,
            b"service" => {
                // Of two, one is a client's.
                services += 1;
                fields.response_micros = micros(value, Unit::Millis).filter(|_| services == 1);
                continue;
            }
            _ => continue,
        };
        if !std::mem::replace(field, unescape(value)).is_empty() {
            return Err("it has a key twice");
        }
    }
    Ok(fields)
}

/// `owner bucket [time] address requester id operation key "request" status error sent size total turn-around "referer" "agent" ...`
pub fn s3(line: &[u8]) -> Result<Fields<'_>, Reason> {
    let (owner, rest) = split(line, b' ');
    let (bucket, rest) = split(rest, b' ');
    let is_owner = owner.len() >= 32 && owner.iter().all(u8::is_ascii_hexdigit);
    let (time, rest) = split(rest.strip_prefix(b"[").filter(|_| is_owner).ok_or(MISMATCH)?, b']');
    let client = Some(word(rest, 1)).filter(|client| address(client).is_some()).ok_or(MISMATCH)?;
    let next_quoted = |text| quoted(<[u8]>::split_at(text, memchr(b'"', text)?).1);
    let (request, rest) = next_quoted(rest).ok_or(MISMATCH)?;
    let referer = next_quoted(rest);
    let agent = referer.and_then(|(_, rest)| next_quoted(rest));
    Ok(Fields {
        time: time.into(),
        peer: Some(client.into()),
        request: request.into(),
        host: bucket.into(),
        status: word(rest, 1).into(),
        response_micros: preferred(word(rest, 6), word(rest, 5), Unit::Millis),
        agent: agent.map(|(agent, _)| agent.into()).unwrap_or_default(),
        referer: referer.map(|(referer, _)| referer.into()).unwrap_or_default(),
        ..Fields::default()
    })
}

/// `cache|status|milliseconds|bytes|zone|address|referer|url|edge|agent|id|country`
pub fn bunny(line: &[u8]) -> Result<Fields<'_>, Reason> {
    let mut cells = line.split(|&byte| byte == b'|');
    let [cache, status, time, bytes, zone, client, referer, url, _edge, agent] =
        std::array::from_fn(|_| cells.next().unwrap_or_default());
    let is_number = |cell: &[u8]| !cell.is_empty() && cell.iter().all(u8::is_ascii_digit);
    let is_cache = cache.iter().all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(byte));
    let has_numbers = [status, time, bytes, zone].into_iter().all(is_number) && (status.len(), time.len()) == (3, 13);
    if !is_cache || !has_numbers || address(client).is_none() || cells.next().is_none() {
        return Err(MISMATCH);
    }
    let (time, status, target, agent) = (time.into(), status.into(), url.into(), agent.into());
    Ok(Fields { time, peer: Some(client.into()), status, target, agent, referer: referer.into(), ..Fields::default() })
}

/// `time elapsed client result/status bytes method url user hierarchy/peer type`
pub fn squid(line: &[u8]) -> Result<Fields<'_>, Reason> {
    let is_number = |text: &[u8]| !text.is_empty() && text.iter().all(u8::is_ascii_digit);
    let from_elapsed = |rest| {
        // The elapsed time is padded.
        let mut words = <[u8]>::split(rest, |&byte| byte == b' ').filter(|word| !word.is_empty());
        let elapsed = words.next().filter(|word| is_number(word))?;
        let [client, outcome, bytes, method, url, _user, route] =
            std::array::from_fn(|_| words.next().unwrap_or_default());
        let (result, status) = split(outcome, b'/');
        let is_result = result.iter().all(|&byte| byte.is_ascii_uppercase() || byte == b'_');
        let fits = is_result && is_number(status) && is_number(bytes) && peer(client).is_some() && !route.is_empty();
        fits.then(|| Fields {
            peer: Some(client.into()),
            method: method.into(),
            target: url.into(),
            status: status.into(),
            response_micros: micros(elapsed, Unit::Millis),
            ..Fields::default()
        })
    };
    // An elapsed time of 1000 ms looks like a zone, so the fields after the time show where that ends.
    let ends = memchr::memchr_iter(b' ', line).filter(|&at| at > 0 && line[at - 1] != b' ');
    let found = ends.take(MAX_TIME_WORDS).find_map(|at| Some((&line[..at], from_elapsed(&line[at..])?)));
    let (time, fields) = found.ok_or(MISMATCH)?;
    let (seconds, millis) = split(time, b'.');
    if is_number(seconds) && is_number(millis) {
        return Ok(Fields { time: time.into(), ..fields });
    }
    let time = squids_readable_time(time).ok_or(MISMATCH)?;
    // Unless they are given a pattern, `%tl` writes its zone, and `%tg` writes UTC like this with none.
    let utc = matches!(time[..], [_, _, b'/', _, _, _, b'/', _, _, _, _, b':', ..]);
    Ok(Fields { time, utc, ..fields })
}

/// `%tl` or `%tg`, perhaps in brackets. `%tl.%03tu` puts the milliseconds after the zone.
fn squids_readable_time(text: &[u8]) -> Option<Text<'_>> {
    let text = text.strip_prefix(b"[").and_then(|inner| inner.strip_suffix(b"]")).unwrap_or(text);
    let (clock, last) = text.split_at(memrchr(b' ', text).unwrap_or(0));
    let time: Text<'_> = match last {
        [b' ', b'+' | b'-', ..] if let Some(dot) = memchr(b'.', last) => {
            [clock, &last[dot..], &last[..dot]].concat().into()
        }
        _ => text.into(),
    };
    (time_length(&time) == Some(time.len())).then_some(time)
}

/// `[GIN] time | status | latency | client | method "target"`, with each field padded.
pub fn gin(line: &[u8]) -> Result<Fields<'_>, Reason> {
    // The target is decoded, so it may hold bars.
    let mut cells = line.strip_prefix(b"[GIN] ").ok_or(MISMATCH)?.splitn(5, |&byte| byte == b'|');
    let [time, status, latency, client, request] =
        std::array::from_fn(|_| cells.next().unwrap_or_default().trim_ascii());
    if time_length(time) != Some(time.len()) || request.is_empty() {
        return Err(MISMATCH);
    }
    let (method, target) = split(request, b' ');
    let target = target.trim_ascii_start();
    Ok(Fields {
        time: time.into(),
        peer: Some(client.into()),
        method: method.into(),
        target: quoted(target).map_or(target.into(), |(escaped, _)| unescape(escaped)),
        status: status.into(),
        response_micros: micros(latency, Unit::Unknown),
        ..Fields::default()
    })
}
