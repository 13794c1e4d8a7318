//! Finds a request's client, host and path. The proxy reads them from the request, and the gate from what a web server
//! says of it. Both go by the rules that the logs are read by.

use std::net::IpAddr;

use botbuster_access::target::bare_host;
use botbuster_core::Trait;
use botbuster_logs::forwarded_client;
use hyper::header::{CONTENT_LENGTH, HOST, HeaderValue, TRANSFER_ENCODING};
use hyper::http::request::Parts;
use hyper::http::uri::{Authority, PathAndQuery};
use hyper::{HeaderMap, Method, Version};

use crate::gate::Settings;
use crate::http::HeadersExt;
use crate::http::names::{FORWARDED_FOR, FORWARDED_HOST};
use crate::listen::Connection;
use crate::pages::Failure;
use crate::tls::Ja4;
use crate::visit::Visit;

const BAD_HOST: Failure = Failure::BadRequest("The request must name one valid host.");

/// Whether what `peer` says of a request's sender is believed.
pub fn is_trusted_proxy(peer: IpAddr, settings: &Settings) -> bool {
    peer.is_loopback() || settings.trusted_proxies.contains(peer)
}

/// A request that the proxy has over `connection`, and whether it can be passed on.
///
/// Afterwards the request has its host in one Host header, and a bare path for its target. So the application cannot
/// read another host or path than the one that is judged.
pub fn proxied(
    request: &mut Parts,
    connection: &Connection,
    is_trusted: bool,
    settings: &Settings,
) -> (Visit, Result<(), Failure>) {
    let (host, peer) = (settle_destination(request), connection.peer_ip());
    let forwarded = || forwarded_client(request.headers.lines(FORWARDED_FOR), &settings.trusted_proxies);
    let address = is_trusted.then(forwarded).flatten().unwrap_or(peer);
    let (method, target) = (request.method.as_str(), request.uri.path_and_query().map_or("", PathAndQuery::as_str));
    let mut visit = Visit::new(address, settings.ipv6_prefix, method.as_bytes(), target.as_bytes(), &request.headers);
    visit.tell(Trait::Host, &bare_host(if host.is_ok() { request.headers.last(HOST) } else { b"" }));
    let protocol = match request.version {
        Version::HTTP_10 => b"HTTP/1.0",
        Version::HTTP_2 => b"HTTP/2.0",
        _ => b"HTTP/1.1",
    };
    visit.tell(Trait::Protocol, protocol);
    // The handshake of a CDN is not its client's.
    let own = connection.ja4().filter(|_| !settings.trusted_proxies.contains(peer));
    tell_ja4(&mut visit, is_trusted.then(|| told_ja4(&request.headers, settings)).flatten().or(own));
    (visit, host.and_then(|()| check_framing(&request.headers)))
}

/// The request that a web server asks about. `None` if its client has no address, and so cannot be judged.
///
/// Anyone but a web server is judged by its own address, whatever it says.
pub fn forwarded(headers: &HeaderMap, peer: IpAddr, is_web_server: bool, settings: &Settings) -> Option<Visit> {
    let told = |name: &str| Some(headers.last(name)).filter(|value| is_web_server && !value.is_empty());
    let address = match is_web_server && headers.contains_key(FORWARDED_FOR) {
        true => forwarded_client(headers.lines(FORWARDED_FOR), &settings.trusted_proxies)?,
        false => peer,
    };
    let (method, target) = (told("x-forwarded-method").unwrap_or(b"GET"), told("x-forwarded-uri").unwrap_or(b"/"));
    let mut visit = Visit::new(address, settings.ipv6_prefix, method, target, headers);
    told(FORWARDED_HOST.as_str()).inspect(|host| visit.tell(Trait::Host, &bare_host(host)));
    told("x-botbuster-protocol").inspect(|protocol| visit.tell(Trait::Protocol, protocol));
    if is_web_server && settings.ja4_header.is_some() {
        tell_ja4(&mut visit, told_ja4(headers, settings));
    }
    Some(visit)
}

fn told_ja4(headers: &HeaderMap, settings: &Settings) -> Option<Ja4> {
    Ja4::parse(headers.last(settings.ja4_header.as_ref()?))
}

fn tell_ja4(visit: &mut Visit, ja4: Option<Ja4>) {
    visit.tell(Trait::Ja4, ja4.as_ref().map_or(&[], Ja4::text));
}

fn settle_destination(request: &mut Parts) -> Result<(), Failure> {
    if request.method == Method::CONNECT {
        return Err(Failure::Connect);
    }
    // Only HTTP/1.0 may name no host. HTTP/2 names it in its URL.
    let hosts = request.headers.lines(HOST).count();
    let is_named_otherwise = request.version == Version::HTTP_2 && request.uri.authority().is_some();
    if hosts > 1 || (hosts == 0 && request.version != Version::HTTP_10 && !is_named_otherwise) {
        return Err(BAD_HOST);
    }
    // A whole URL wins over the Host header (RFC 9112, section 3.2.2).
    if let Some(authority) = request.uri.authority().filter(|_| is_named_otherwise || request.uri.scheme().is_some()) {
        request.headers.insert(HOST, HeaderValue::from_str(authority.as_str()).map_err(|_| BAD_HOST)?);
        request.uri = match request.uri.path_and_query() {
            Some(target) if !target.as_str().starts_with('?') => target.clone().into(),
            query => format!("/{}", query.map_or("", PathAndQuery::as_str)).parse().unwrap_or_default(),
        };
    }
    let is_for_the_server = || request.method == Method::OPTIONS && request.uri == "*";
    if !request.uri.path_and_query().is_some_and(|target| target.as_str().starts_with('/')) && !is_for_the_server() {
        return Err(Failure::BadRequest("The request's target must be a path."));
    }
    if request.headers.last(HOST).is_empty() {
        request.headers.insert(HOST, HeaderValue::from_static("localhost"));
    }
    let host = request.headers.last(HOST);
    if !host.contains(&b'@') && Authority::try_from(host).is_ok() { Ok(()) } else { Err(BAD_HOST) }
}

/// hyper has refused most of what two readers could take differently. It lets these by.
fn check_framing(headers: &HeaderMap) -> Result<(), Failure> {
    let mut codings = headers.lines(TRANSFER_ENCODING);
    match (codings.next(), codings.next()) {
        (None, _) => Ok(()),
        _ if headers.contains_key(CONTENT_LENGTH) => {
            Err(Failure::BadRequest("The request must have one clear length."))
        }
        (Some(coding), None) if coding.eq_ignore_ascii_case(b"chunked") => Ok(()),
        _ => Err(Failure::UnknownCoding),
    }
}
