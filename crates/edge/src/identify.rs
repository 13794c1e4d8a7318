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
use crate::pages::Failure;
use crate::visit::Visit;

const BAD_HOST: Failure = Failure::BadRequest("The request must name one valid host.");

/// Whether what `peer` says of a request's sender is believed.
pub fn is_trusted_proxy(peer: IpAddr, settings: &Settings) -> bool {
    peer.is_loopback() || settings.trusted_proxies.contains(peer)
}

/// A request that the proxy has from `peer`, and whether it can be passed on.
///
/// Afterwards the request has its host in one Host header, and a bare path for its target. So the application cannot
/// read another host or path than the one that is judged.
pub fn proxied(
    request: &mut Parts,
    peer: IpAddr,
    is_trusted: bool,
    settings: &Settings,
) -> (Visit, Result<(), Failure>) {
    let host = settle_destination(request);
    let forwarded = || forwarded_client(request.headers.lines(FORWARDED_FOR), &settings.trusted_proxies);
    let address = is_trusted.then(forwarded).flatten().unwrap_or(peer);
    let (method, target) = (request.method.as_str(), request.uri.path_and_query().map_or("", PathAndQuery::as_str));
    let mut visit = Visit::new(address, settings.ipv6_prefix, method.as_bytes(), target.as_bytes(), &request.headers);
    visit.tell(Trait::Host, &bare_host(if host.is_ok() { request.headers.last(HOST) } else { b"" }));
    visit.tell(Trait::Protocol, if request.version == Version::HTTP_10 { b"HTTP/1.0" } else { b"HTTP/1.1" });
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
    Some(visit)
}

fn settle_destination(request: &mut Parts) -> Result<(), Failure> {
    if request.method == Method::CONNECT {
        return Err(Failure::Connect);
    }
    // Only HTTP/1.0 may name no host.
    let hosts = request.headers.lines(HOST).count();
    if hosts > 1 || (hosts == 0 && request.version != Version::HTTP_10) {
        return Err(BAD_HOST);
    }
    // A whole URL wins over the Host header (RFC 9112, section 3.2.2).
    if let (Some(_), Some(authority)) = (request.uri.scheme(), request.uri.authority()) {
        request.headers.insert(HOST, HeaderValue::from_str(authority.as_str()).map_err(|_| BAD_HOST)?);
        let query = request.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        request.uri = format!("{}{query}", request.uri.path()).parse().unwrap_or_default();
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
