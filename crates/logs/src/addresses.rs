//! Reads addresses, clients and lists of forwarded addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use memchr::{memchr, memrchr};

use crate::batch::Peer;
use crate::fields::before;
use crate::networks::Networks;

/// Ports that servers listen on, and that no client sends from, besides those below 1024.
const SERVICE_PORTS: [u16; 8] = [3000, 5000, 8000, 8008, 8080, 8443, 8888, 9000];

/// The addresses in X-Forwarded-For or Forwarded, the nearest first. Each proxy appends whom it heard from, so the
/// list is true only from its right end.
pub fn hops(list: &[u8]) -> impl Iterator<Item = IpAddr> {
    list.rsplit(|byte| b", \t;".contains(byte)).filter_map(|word| {
        let is_labelled = word.get(..4).is_some_and(|label| label.eq_ignore_ascii_case(b"for="));
        let bare = if is_labelled { &word[4..] } else { word };
        address(bare.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(bare))
    })
}

/// The client that a trusted proxy names in X-Forwarded-For, whose header has these `lines`. The proxy, the gate and the
/// logs all go by this.
///
/// It is the nearest address that is neither `trusted` nor this machine's, since a client can write all before that.
/// If every address is a proxy's, or an entry is no address at all, it is the farthest that can be believed.
pub fn forwarded_client<'a>(lines: impl DoubleEndedIterator<Item = &'a [u8]>, trusted: &Networks) -> Option<IpAddr> {
    let entries = lines.rev().flat_map(|line| line.rsplit(|&byte| byte == b',')).map(<[u8]>::trim_ascii);
    let mut farthest = None;
    for entry in entries.filter(|entry| !entry.is_empty() && !entry.starts_with(b"unix:")) {
        let mut addresses = hops(entry).peekable();
        if addresses.peek().is_none() {
            break;
        }
        for address in addresses {
            if !address.is_loopback() && !trusted.contains(address) {
                return Some(address);
            }
            farthest = Some(address);
        }
    }
    farthest
}

/// The port of the last address in `text`, if it has one.
fn port(text: &[u8]) -> Option<(IpAddr, u16)> {
    let last = text.rsplit(|byte| b", /".contains(byte)).next()?;
    let socket: std::net::SocketAddr = str::from_utf8(last).ok()?.parse().ok()?;
    Some((socket.ip(), socket.port()))
}

/// Whether `text` ends with the address and port of a server, such as the one that a proxy passed the request to.
pub fn is_server(text: &[u8]) -> bool {
    port(text).is_some_and(|(_, port)| (1..1024).contains(&port) || SERVICE_PORTS.contains(&port))
}

pub fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_private() || v4.is_loopback(),
        IpAddr::V6(v6) => v6.is_unique_local() || v6.is_loopback(),
    }
}

/// Like [`is_server`], or any port of a private address, which only a client on the same network would have.
pub fn is_upstream(text: &[u8]) -> bool {
    is_server(text) || port(text).is_some_and(|(address, _)| is_private(address))
}

pub fn without_port(host: &[u8]) -> &[u8] {
    match memrchr(b':', host) {
        Some(at) if host[at + 1..].iter().all(u8::is_ascii_digit) => &host[..at],
        _ => host,
    }
}

/// Reads an address, which may have brackets, a zone or a port. A bare IPv6 address has no port.
pub fn address(text: &[u8]) -> Option<IpAddr> {
    if let Some(v4) = ipv4(text) {
        return Some(v4.into());
    }
    if let Some(v6) = ipv6(text) {
        return Some(v6.to_canonical());
    }
    let bare = match text.strip_prefix(b"[") {
        Some(bracketed) => without_port(bracketed).strip_suffix(b"]")?,
        None if text.contains(&b'.') && memchr(b':', text) > text.iter().position(|&byte| byte == b'.') => {
            return ipv4(without_port(text)).map(IpAddr::from);
        }
        None => text,
    };
    Some(str::from_utf8(before(bare, b'%')).ok()?.parse::<IpAddr>().ok()?.to_canonical())
}

/// Only the plain form, which the standard library reads five times slower.
fn ipv6(text: &[u8]) -> Option<Ipv6Addr> {
    const NO_DIGIT: u8 = 16;
    const DIGITS: [u8; 256] = {
        let (mut digits, mut byte) = ([NO_DIGIT; 256], 0);
        while byte < digits.len() {
            if let Some(digit) = (byte as u8 as char).to_digit(16) {
                digits[byte] = digit as u8;
            }
            byte += 1;
        }
        digits
    };
    let (mut bits, mut count, mut front, mut at) = (0_u128, 0, None, 0);
    let digit = |at: usize| text.get(at).map(|&byte| DIGITS[usize::from(byte)]).filter(|&digit| digit != NO_DIGIT);
    loop {
        let (mut group, end) = (u32::from(digit(at)?), at + 4);
        at += 1;
        while let Some(next) = digit(at).filter(|_| at < end) {
            (group, at) = (group << 4 | u32::from(next), at + 1);
        }
        (bits, count) = (bits << 16 | u128::from(group), count + 1);
        match text[at..] {
            [] => return (front.is_some() == (count < 8)).then(|| (front.unwrap_or(0) | bits).into()),
            _ if count == 8 => return None,
            [b':', b':', ..] if front.is_none() => {
                (front, at) = (Some(std::mem::take(&mut bits) << (128 - 16 * count)), at + 2)
            }
            [b':', ..] => at += 1,
            _ => return None,
        }
    }
}

fn ipv4(text: &[u8]) -> Option<Ipv4Addr> {
    let (mut bits, mut part, mut digits, mut dots) = (0, 0, 0, 0);
    for &byte in text {
        match byte {
            // A leading zero is octal to some programs and decimal to others.
            b'0'..=b'9' if digits == 0 || (part > 0 && part < 26) => {
                (part, digits) = (part * 10 + u32::from(byte - b'0'), 1)
            }
            b'.' if digits > 0 && part < 256 && dots < 3 => {
                (bits, part, digits, dots) = (bits << 8 | part, 0, 0, dots + 1)
            }
            _ => return None,
        }
    }
    (dots == 3 && digits > 0 && part < 256).then(|| (bits << 8 | part).into())
}

/// Reads a client: an address, or the host name that the server looked up.
pub fn peer(text: &[u8]) -> Option<Peer<'_>> {
    if let Some(address) = address(text) {
        return Some(Peer::Address(address));
    }
    // A peer on a Unix socket is this machine.
    if text.starts_with(b"unix:") || text == b"unix" {
        return Some(Peer::Address(Ipv4Addr::LOCALHOST.into()));
    }
    let is_name = text.len() <= 253
        && text.first().is_some_and(u8::is_ascii_alphanumeric)
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte))
        && text.iter().any(u8::is_ascii_alphabetic);
    is_name.then(|| str::from_utf8(text).ok().map(Peer::Name)).flatten()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    #[test]
    fn the_forwarded_client_is_the_nearest_address_that_is_no_proxy() {
        let trusted = crate::Networks::parse_one("10.0.0.0/8").into_iter().collect();
        for (lines, client) in [
            ("192.0.2.66, 203.0.113.7", Some("203.0.113.7")),
            ("192.0.2.66\n203.0.113.7:4711, 10.0.0.1", Some("203.0.113.7")),
            ("203.0.113.7, 127.0.0.1", Some("203.0.113.7")),
            ("203.0.113.9, unix:", Some("203.0.113.9")),
            ("10.0.0.2, 10.0.0.1", Some("10.0.0.2")),
            ("192.0.2.66, unknown, 10.0.0.1", Some("10.0.0.1")),
            ("192.0.2.66, unknown", None),
            ("unix:", None),
        ] {
            let found = super::forwarded_client(lines.split('\n').map(str::as_bytes), &trusted);
            assert_eq!(found.map(|address| address.to_string()).as_deref(), client, "{lines}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::with_cases(20_000) })]

        #[test]
        fn the_fast_readers_agree_with_the_standard_library(v6 in "([0-9aF]{0,5}:){1,8}[0-9aF]{0,4}", v4 in "([0256]{1,3}\\.){3}[0-9]{0,3}") {
            prop_assert!(super::ipv6(v6.as_bytes()).is_none_or(|fast| v6.parse() == Ok(fast)));
            prop_assert_eq!(super::ipv4(v4.as_bytes()), v4.parse().ok());
        }
    }
}
