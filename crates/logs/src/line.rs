//! Turns one line's fields into a request: whose it is, when it came, and what it asked for.

use std::borrow::Cow;

use crate::addresses;
use crate::batch::{Batch, Peer, Request};
use crate::fields::{self, Fields, NO_CLIENT, Reason, present};
use crate::formats::combined::{self, Front};
use crate::formats::usual::{self, Usual};
use crate::formats::{Format, azure};
use crate::ja4::is_ja4;
use crate::networks::Networks;
use crate::tally::Tally;
use crate::time::TimeReader;

const EMPTY_PEER: Reason =
    "it does not say who connected: to trust its forwarded address, add --trusted-proxy 127.0.0.1";

pub struct LineReader<'a> {
    pub format: &'a Format,
    /// Lines in other formats are read too: a config may change, and servers may share a file.
    pub mixed: bool,
    pub trusted: &'a Networks,
    pub time: TimeReader,
    pub batch: Batch,
    pub tally: Tally,
}

impl LineReader<'_> {
    pub fn read(&mut self, line: &[u8]) -> Result<(), Reason> {
        if matches!(self.format, Format::Combined(Front::Client))
            && let Some(usual) = usual::parse(line)
            && let Ok(micros) = self.time.read(usual.time, false)
            && self.time.repeats_after() == 0
        {
            let Usual { client, method, target, status, agent, referer, protocol, response_micros, .. } = usual;
            let request = Request::new(micros, Peer::Address(client), method, target);
            self.batch.push(&Request { agent, referer, protocol, status, response_micros, ..request });
            return Ok(());
        }
        self.read_any(line)
    }

    fn read_any(&mut self, line: &[u8]) -> Result<(), Reason> {
        let Err(reason) = self.format.parse(line).and_then(|fields| self.push(&fields)) else { return Ok(()) };
        if self.mixed {
            let combined = combined::front(line).map(|(_, front)| Format::Combined(front));
            for format in combined.into_iter().chain(Format::EVIDENT) {
                if format.parse(line).and_then(|fields| self.push(&fields)).is_ok() {
                    return Ok(());
                }
            }
        }
        Err(reason)
    }

    fn push(&mut self, fields: &Fields<'_>) -> Result<(), Reason> {
        let micros = self.time.read(&fields.moment(), fields.utc)?;
        let client = self.client(fields)?;
        let (method, target) = match (present(&fields.method), present(&fields.target)) {
            (method, b"") | (method @ b"", _) if !present(&fields.request).is_empty() => {
                let (in_line, target) = fields::request_line(&fields.request);
                (if in_line.is_empty() { method } else { in_line }, target)
            }
            named => named,
        };
        let is_garbled = method.is_empty() && target.contains(&b' ');
        let (origin, target) = if is_garbled { (&b""[..], target) } else { fields::without_origin(target) };
        let query = azure::without_notes(present(&fields.query));
        let mut target = Cow::from(target);
        if !origin.is_empty() && !target.starts_with(b"/") {
            target.to_mut().insert(0, b'/');
        }
        if !query.is_empty() && !target.contains(&b'?') {
            target = [&target, &b"?"[..], query.strip_prefix(b"?").unwrap_or(query)].concat().into();
        }
        let host = addresses::without_port(if present(&fields.host).is_empty() { origin } else { &fields.host });
        // Servers route by the host in lower case, and a rule for it must match whichever way it was spelled.
        let host =
            &*if host.iter().any(u8::is_ascii_uppercase) { host.to_ascii_lowercase().into() } else { Cow::from(host) };
        let status = fields::status(&fields.status);
        let has_lower_case = method.iter().any(u8::is_ascii_lowercase);
        let method = &*if has_lower_case { method.to_ascii_uppercase().into() } else { Cow::from(method) };
        if self.time.repeats_after() > 0 {
            self.batch.repeated.push((self.batch.len(), self.time.repeats_after()));
        }
        self.batch.push(&Request {
            micros,
            client,
            method,
            target: &target,
            host,
            agent: present(&fields.agent),
            referer: present(&fields.referer),
            protocol: fields.protocol(),
            ja4: if is_ja4(&fields.ja4) { &fields.ja4 } else { b"" },
            log: b"",
            status,
            response_micros: fields.response_micros,
            handling: fields.handling,
        });
        Ok(())
    }

    fn client<'a>(&mut self, fields: &'a Fields<'_>) -> Result<Peer<'a>, Reason> {
        let hops = || addresses::hops(&fields.forwarded_for);
        let forwarded = || addresses::forwarded_client(std::iter::once(&fields.forwarded_for[..]), self.trusted);
        let Some(peer) = &fields.peer else {
            let client = forwarded().ok_or("it gives no client address")?;
            self.tally.without_peer += 1;
            return Ok(Peer::Address(client));
        };
        // Only a proxy on this machine can connect with no address.
        if (present(peer).is_empty() || peer.starts_with(b"unix"))
            && !self.trusted.is_empty()
            && let Some(client) = forwarded()
        {
            self.tally.trusted_forwards += 1;
            return Ok(Peer::Address(client));
        }
        let is_forwarded = || present(peer).is_empty() && hops().next().is_some();
        match addresses::peer(peer).ok_or_else(|| if is_forwarded() { EMPTY_PEER } else { NO_CLIENT })? {
            peer if present(&fields.forwarded_for).is_empty() => Ok(peer),
            Peer::Address(proxy) if self.trusted.contains(proxy) => {
                self.tally.trusted_forwards += 1;
                Ok(Peer::Address(forwarded().unwrap_or(proxy)))
            }
            peer => {
                self.tally.untrusted_forwards += u64::from(hops().next().is_some_and(|hop| Peer::Address(hop) != peer));
                Ok(peer)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const LINE: &str =
        r#"2001:db8::7 - - [02/Mar/2026:12:00:00 +0000] "GET /a?b HTTP/1.1" 200 5 "http://c/" "d e" "-""#;
    const TAILS: [&str; 4] = ["", " 0.123 0.100, 0.020", r#" rt=0.123 urt="0.120""#, r#" rt=0.123 xff="-""#];

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::with_cases(30_000) })]

        #[test]
        fn the_short_cut_reads_a_line_as_the_long_way_does(
            tail in prop::sample::select(&TAILS[..]),
            edits in prop::collection::vec((0..LINE.len() + TAILS[2].len(), 0..3_usize, r#"[ "\\\[\]\t:/%g1A=,.-]{0,2}|\] "|" ""#), 0..3),
        ) {
            let mut line = format!("{LINE}{tail}");
            prop_assert!(usual::parse(line.as_bytes()).is_some());
            for (at, cut, text) in edits {
                line.replace_range(at.min(line.len())..(at + cut).min(line.len()), &text);
            }
            let (format, trusted) = (&Format::Combined(Front::Client), &Networks::default());
            let [mut short, mut long] = [(); 2].map(|()| {
                let (time, batch, tally) = (TimeReader::new(None, None), Batch::default(), Tally::default());
                LineReader { format, mixed: true, trusted, time, batch, tally }
            });
            prop_assert_eq!(short.read(line.as_bytes()), long.read_any(line.as_bytes()));
            prop_assert!(short.batch.iter().eq(long.batch.iter()), "{}", line);
        }
    }
}
