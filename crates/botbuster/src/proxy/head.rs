//! Reads who sent a request and where it goes, and writes its head anew, so that the application reads the same.

use std::borrow::Cow;
use std::net::IpAddr;

use botbuster_logs::Networks;
use hyper::Uri;
use hyper::http::uri::Authority;

use super::failure::Failure;
use crate::gate::forwarded_client;
use crate::http1::{Headers, Message, RequestHead};
use crate::serve::Peer;

/// These speak of one connection, and go no further (RFC 9110, section 7.6.1).
const HOP_BY_HOP: [&str; 7] =
    ["connection", "keep-alive", "proxy-connection", "proxy-authorization", "te", "transfer-encoding", "upgrade"];
/// Of the names in `Connection`, so many are heeded. Each is compared with every header.
const MAX_NAMED: usize = 32;

pub struct Sender {
    pub client: IpAddr,
    /// The connection comes from a proxy whose word is taken.
    is_believed: bool,
    /// It named a client, and was not believed.
    pub is_untrusted_forward: bool,
}

impl Sender {
    pub fn of(peer: &Peer, headers: &Headers<'_>, trusted_proxies: &Networks) -> Self {
        let is_trusted = |address: IpAddr| address.is_loopback() || trusted_proxies.contains(address);
        let is_believed = is_trusted(peer.ip());
        let client = is_believed.then(|| forwarded_client(headers, is_trusted)).flatten().unwrap_or(peer.ip());
        Self { client, is_believed, is_untrusted_forward: !is_believed && headers.has("x-forwarded-for") }
    }
}

pub struct Destination<'a> {
    /// Only HTTP/1.0 may name none.
    host: Option<Authority>,
    pub target: Cow<'a, str>,
}

impl<'a> Destination<'a> {
    /// Also refuses what cannot be passed on safely.
    pub fn of(head: &RequestHead<'a>) -> Result<Self, Failure> {
        if head.method == "CONNECT" {
            return Err(Failure::Connect);
        }
        let mut hosts = head.headers.values("host");
        let (named, bad_host) = (hosts.next(), Failure::BadRequest("The request must name one valid host."));
        if hosts.next().is_some() || (named.is_none() && !head.is_http_10) {
            return Err(bad_host);
        }
        // Servers differ on what a fragment means, so the application gets none.
        let target = head.target.split_once('#').map_or(head.target, |(target, _)| target);
        let (host, target) = if target.starts_with('/') || (target == "*" && head.method == "OPTIONS") {
            let host = named.filter(|host| !host.is_empty()).map(Authority::try_from);
            (host.transpose().map_err(|_| bad_host)?, target.into())
        } else {
            // A whole URL wins over the Host header (RFC 9112, section 3.2.2).
            let url = target.parse::<Uri>().ok().filter(|url| url.scheme().is_some());
            let url = url.ok_or(Failure::BadRequest("The request's target must be a path."))?;
            let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
            (url.authority().cloned(), format!("{}{query}", url.path()).into())
        };
        if host.as_ref().is_some_and(|host| host.as_str().contains('@')) {
            return Err(bad_host);
        }
        Ok(Self { host, target })
    }

    pub fn host_name(&self) -> &str {
        self.host.as_ref().map_or("", Authority::host)
    }
}

/// The head as the application gets it, but for what speaks of its body.
pub fn for_application(head: &RequestHead<'_>, destination: &Destination<'_>, sender: &Sender) -> Message {
    let mut message = Message::request(head.method, &destination.target);
    let (host, client) = (destination.host.as_ref().map_or("localhost", Authority::as_str), sender.client.to_string());
    message.add_header("Host", host);
    for (name, value) in end_to_end(&head.headers) {
        // Gateways such as CGI read an underscore as a dash, and no proxy writes these so.
        let is_forged = says_who_sent(name) && (!sender.is_believed || name.contains('_'));
        if !is_forged && !is_among(name, &["host", "x-real-ip", "expect"]) {
            message.add_header(name, value);
        }
    }
    // A trusted proxy's own list is left as it is, so that the application counts its proxies as it did before.
    for (name, value) in [("X-Forwarded-For", &*client), ("X-Forwarded-Proto", "http"), ("X-Forwarded-Host", host)] {
        if !(sender.is_believed && head.headers.has(name)) {
            message.add_header(name, value);
        }
    }
    message.add_header("X-Real-Ip", client);
    message
}

#[inline]
fn is_among(name: &str, names: &[&str]) -> bool {
    names.iter().any(|other| other.eq_ignore_ascii_case(name))
}

fn says_who_sent(name: &str) -> bool {
    let plain = || name.bytes().map(|byte| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() });
    plain().eq(*b"forwarded") || plain().eq(*b"x-real-ip") || plain().take(b"x-forwarded-".len()).eq(*b"x-forwarded-")
}

/// Any other protocol, such as h2c, would carry requests past the governor. Such a request is served as HTTP/1.1.
pub fn asks_for_websocket(head: &RequestHead<'_>) -> bool {
    names_websocket(&head.headers) && head.method == "GET" && !head.is_http_10
}

pub fn names_websocket(headers: &Headers<'_>) -> bool {
    headers.has_item("upgrade", "websocket") && headers.has_item("connection", "upgrade")
}

pub fn add_websocket(message: &mut Message) {
    message.add_header("Connection", "Upgrade");
    message.add_header("Upgrade", "websocket");
}

/// The headers that are passed on. The length is not among them, since whoever frames the body gives it.
///
/// Those that `Connection` names stay behind too, but nobody can so take away who sent a request.
pub fn end_to_end<'a>(headers: &Headers<'a>) -> impl Iterator<Item = (&'a str, &'a [u8])> {
    let names = headers.items("connection").filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    let names: Vec<&[u8]> = names.take(MAX_NAMED).collect();
    headers.iter().filter(move |&(name, _)| {
        let is_named = names.iter().any(|named| named.eq_ignore_ascii_case(name.as_bytes())) && !says_who_sent(name);
        !is_named && !is_among(name, &HOP_BY_HOP) && !name.eq_ignore_ascii_case("content-length")
    })
}
