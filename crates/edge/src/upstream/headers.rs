//! Which headers are passed on, and which are written anew.

use std::net::IpAddr;

use hyper::HeaderMap;
use hyper::header::{
    AUTHORIZATION, CONNECTION, CONTENT_LENGTH, HOST, HeaderName, HeaderValue, TRANSFER_ENCODING, UPGRADE,
};

use crate::http::HeadersExt;
use crate::http::names::{FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO, REAL_IP};

/// Of the names in `Connection`, so many are acted on.
const MAX_NAMED: usize = 32;

/// These speak of one connection, and go no further (RFC 9110, section 7.6.1).
fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authorization"
            | "te"
            | "transfer-encoding"
            | "upgrade"
            | "http2-settings"
    )
}

fn says_who_sent(name: &str) -> bool {
    if !name.starts_with(['f', 'x']) {
        return false;
    }
    let plain = || name.bytes().map(|byte| if byte == b'_' { b'-' } else { byte });
    plain().eq(*b"forwarded") || plain().eq(*b"x-real-ip") || plain().take(b"x-forwarded-".len()).eq(*b"x-forwarded-")
}

fn remove_if(headers: &mut HeaderMap, is_unwanted: impl Fn(&str) -> bool) {
    let unwanted = Vec::from_iter(headers.keys().filter(|name| is_unwanted(name.as_str())).cloned());
    unwanted.into_iter().for_each(|name| _ = headers.remove(name));
}

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    remove_if(headers, is_hop_by_hop);
}

/// Removes the headers that `Connection` names. Nobody can so take away the host, the length or the upgrade.
fn remove_named_by_connection(headers: &mut HeaderMap) {
    let named = headers.items(CONNECTION).filter(|name| !name.eq_ignore_ascii_case(b"keep-alive")).take(MAX_NAMED);
    let is_removable =
        |name: &HeaderName| !is_hop_by_hop(name.as_str()) && !matches!(name.as_str(), "host" | "content-length");
    let named = Vec::from_iter(named.filter_map(|name| HeaderName::from_bytes(name).ok()).filter(is_removable));
    named.into_iter().for_each(|name| _ = headers.remove(name));
}

/// Removes from a response what speaks of its connection. Returns whether that can carry another: a response that names
/// both a length and chunks may have meant either, so nothing after it is believed.
pub fn clean_response(headers: &mut HeaderMap) -> bool {
    let is_ambiguous = headers.contains_key(TRANSFER_ENCODING) && headers.remove(CONTENT_LENGTH).is_some();
    remove_named_by_connection(headers);
    remove_hop_by_hop(headers);
    !is_ambiguous
}

/// Tells the application who sent a request, and drops what its peer may not say of that.
pub fn name_sender(headers: &mut HeaderMap, client: IpAddr, is_from_trusted_proxy: bool, is_tls: bool) {
    // A front server may pass on a client's `Connection`, which must not take away the headers that the server has added.
    if !is_from_trusted_proxy {
        remove_named_by_connection(headers);
    }
    // Gateways such as CGI read an underscore as a dash, and no proxy writes these so.
    remove_if(headers, |name| says_who_sent(name) && (!is_from_trusted_proxy || name.contains('_')));
    let (Ok(client), Some(host)) = (HeaderValue::try_from(client.to_string()), headers.get(HOST).cloned()) else {
        return;
    };
    headers.reserve(4);
    // A trusted proxy's own headers stay as they are, so that the application counts its proxies as it did before.
    headers.entry(FORWARDED_FOR).or_insert_with(|| client.clone());
    headers.entry(FORWARDED_HOST).or_insert(host);
    headers.insert(REAL_IP, client);
    // Only whoever has the client's own connection knows the scheme. A guess could contradict a header such as X-Forwarded-Ssl.
    if is_tls {
        headers.entry(FORWARDED_PROTO).or_insert(HeaderValue::from_static("https"));
    } else if !is_from_trusted_proxy {
        headers.insert(FORWARDED_PROTO, HeaderValue::from_static("http"));
    }
}

/// The protocol that a message asks for or agrees to, unless that is HTTP again, which would carry requests past the gate.
pub fn upgrade(headers: &HeaderMap) -> Option<HeaderValue> {
    let protocol = headers.get(UPGRADE).filter(|value| !value.is_empty() && headers.has_item(CONNECTION, "upgrade"))?;
    let is_http =
        |item: &[u8]| [&b"h2"[..], b"http", b"tls"].iter().any(|start| item.to_ascii_lowercase().starts_with(start));
    (!headers.items(UPGRADE).any(is_http)).then(|| protocol.clone())
}

pub fn add_upgrade(headers: &mut HeaderMap, protocol: HeaderValue) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, protocol);
}

/// Whether a request signs in by a scheme that signs in the whole connection, and not only itself.
pub fn signs_connection_in(headers: &HeaderMap) -> bool {
    let has_scheme = |value: &[u8], scheme: &str| {
        value.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()))
    };
    headers
        .lines(AUTHORIZATION)
        .any(|value| ["ntlm", "negotiate", "kerberos"].iter().any(|scheme| has_scheme(value, scheme)))
}
