//! Reads who sent a request and where it goes, and rewrites its head, so that the application reads the same.

use std::borrow::Cow;
use std::net::IpAddr;

use botbuster_logs::Networks;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::{Authority, PathAndQuery};
use hyper::{Method, Version};

use super::failure::Failure;
use crate::gate::forwarded_client;
use crate::serve::Peer;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");
const ADDED_HEADERS: usize = 4;
/// These speak of one connection, and go no further (RFC 9110, section 7.6.1).
const HOP_BY_HOP: [&str; 7] =
    ["connection", "keep-alive", "proxy-connection", "proxy-authorization", "te", "transfer-encoding", "upgrade"];

pub struct Sender {
    pub client: IpAddr,
    /// The connection comes from a proxy whose word is taken.
    is_believed: bool,
    /// It named a client, and was not believed.
    pub is_untrusted_forward: bool,
}

impl Sender {
    pub fn of(peer: &Peer, headers: &HeaderMap, trusted_proxies: &Networks) -> Self {
        let is_trusted = |address: IpAddr| address.is_loopback() || trusted_proxies.contains(address);
        let is_believed = is_trusted(peer.ip());
        let client = is_believed.then(|| forwarded_client(headers, is_trusted)).flatten().unwrap_or(peer.ip());
        Self { client, is_believed, is_untrusted_forward: !is_believed && headers.contains_key(FORWARDED_FOR) }
    }
}

pub struct Destination {
    /// Only HTTP/1.0 may name none.
    host: Option<Authority>,
    pub target: PathAndQuery,
}

impl Destination {
    /// Also refuses what cannot be passed on safely.
    pub fn of(head: &Parts) -> Result<Self, Failure> {
        if head.method == Method::CONNECT {
            return Err(Failure::Connect);
        }
        let codings = head.headers.get_all(header::TRANSFER_ENCODING);
        if codings
            .iter()
            .enumerate()
            .any(|(place, coding)| place > 0 || !coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
        {
            return Err(Failure::UnknownCoding);
        }
        let mut hosts = head.headers.get_all(header::HOST).iter();
        let (named, bad_host) = (hosts.next(), Failure::BadRequest("The request must name one valid host."));
        if hosts.next().is_some() || (named.is_none() && head.version != Version::HTTP_10) {
            return Err(bad_host);
        }
        // A whole URL wins over the Host header (RFC 9112, section 3.2.2).
        let named = named.filter(|host| !host.is_empty()).map(|host| Authority::try_from(host.as_bytes()));
        let host = head.uri.authority().cloned().map(Ok).or(named).transpose().map_err(|_| bad_host)?;
        if host.as_ref().is_some_and(|host| host.as_str().contains('@')) {
            return Err(bad_host);
        }
        let target = match head.uri.path_and_query() {
            Some(target) if target.as_str().starts_with('/') => Some(target.clone()),
            Some(target) if target == "*" && head.method == Method::OPTIONS => Some(target.clone()),
            Some(target) if head.uri.scheme().is_some() => format!("/{}", target.as_str()).try_into().ok(),
            _ => None,
        };
        Ok(Self { host, target: target.ok_or(Failure::BadRequest("The request's target must be a path."))? })
    }

    pub fn host_name(&self) -> &str {
        self.host.as_ref().map_or("", Authority::host)
    }
}

/// As a log gives it. The proxy speaks no others.
pub fn protocol(version: Version) -> &'static [u8] {
    if version == Version::HTTP_10 { b"HTTP/1.0" } else { b"HTTP/1.1" }
}

/// The head as the application gets it. Its framing is set again when its body is.
pub fn for_application(mut head: Parts, destination: Destination, sender: &Sender) -> Parts {
    // Any other protocol, such as h2c, would carry requests past the governor. Such a request is served as HTTP/1.1.
    let is_websocket = head.method == Method::GET && head.version == Version::HTTP_11 && names_websocket(&head.headers);
    let headers = &mut head.headers;
    remove_hop_by_hop(headers);
    if is_websocket {
        ask_for_websocket(headers);
    }
    // Gateways such as CGI read an underscore as a dash, and no proxy writes these so.
    let is_forged = |name: &&HeaderName| (!sender.is_believed || name.as_str().contains('_')) && says_who_sent(name);
    let forged: Vec<HeaderName> = headers.keys().filter(is_forged).cloned().collect();
    forged.into_iter().for_each(|name| _ = headers.remove(name));

    let text = |text: &str| HeaderValue::from_str(text).unwrap_or(HeaderValue::from_static(""));
    let host = destination.host.as_ref().map_or("localhost", Authority::as_str);
    // The header as it came shares the request's buffer, and costs no copy.
    let host = headers.get(header::HOST).filter(|&sent| sent == host).cloned().unwrap_or_else(|| text(host));
    let client = text(&sender.client.to_string());
    headers.reserve(ADDED_HEADERS);
    // A trusted proxy's own list is left as it is, so that the application counts its proxies as it did before.
    headers.entry(FORWARDED_FOR).or_insert_with(|| client.clone());
    headers.entry(FORWARDED_PROTO).or_insert(const { HeaderValue::from_static("http") });
    headers.entry(FORWARDED_HOST).or_insert_with(|| host.clone());
    headers.insert(REAL_IP, client);
    headers.insert(header::HOST, host);
    (head.uri, head.version) = (destination.target.into(), Version::HTTP_11);
    head
}

fn says_who_sent(name: &HeaderName) -> bool {
    let name = name.as_str();
    let plain = if name.contains('_') { name.replace('_', "-").into() } else { Cow::from(name) };
    plain == "forwarded" || plain == "x-real-ip" || plain.starts_with("x-forwarded-")
}

fn tokens(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
}

pub fn names_websocket(headers: &HeaderMap) -> bool {
    let has = |name, wanted: &[u8]| tokens(headers, name).any(|token| token.eq_ignore_ascii_case(wanted));
    has(header::UPGRADE, b"websocket") && has(header::CONNECTION, b"upgrade")
}

pub fn ask_for_websocket(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// Those that `Connection` names go too, but nobody can so take away who sent a request, or its length.
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let is_named =
        |name: &HeaderName| tokens(headers, header::CONNECTION).any(|token| token.eq_ignore_ascii_case(name.as_ref()));
    let has_names = tokens(headers, header::CONNECTION).any(|token| !token.eq_ignore_ascii_case(b"keep-alive"));
    let goes = |name: &&HeaderName| {
        HOP_BY_HOP.contains(&name.as_str())
            || (has_names && is_named(name) && !says_who_sent(name) && *name != header::CONTENT_LENGTH)
    };
    let going: Vec<HeaderName> = headers.keys().filter(goes).cloned().collect();
    going.into_iter().for_each(|name| _ = headers.remove(name));
}
