//! Who counts as one client.

use botbuster_core::{Client, Outcome, detector};
use botbuster_logs::handling::{self, Handling};
use botbuster_logs::{Peer, Request};
use ipnet::{IpNet, Ipv4Net};

/// IPv6 addresses that share this many leading bits are one client, unless the user says otherwise.
pub const IPV6_PREFIX: u8 = 64;
/// With this prefix, each IPv6 address is apart. Rules go by it, since one may name a single address.
pub const WHOLE_ADDRESS: u8 = 128;

#[inline]
pub fn client(peer: Peer<'_>, ipv6_prefix: u8) -> Client {
    match peer {
        Peer::Address(address) => Client::address(address, ipv6_prefix),
        Peer::Name(name) => Client::name(name),
    }
}

/// `request` as the detector takes it.
#[inline]
pub fn for_detector<'a>(request: &Request<'a>, ipv6_prefix: u8) -> detector::Request<'a> {
    let mut seen =
        detector::Request::new(request.seconds(), client(request.client, ipv6_prefix), request.method, request.target);
    (seen.host, seen.agent, seen.status) = (request.host, request.agent, request.status);
    (seen.referer, seen.protocol, seen.ja4) = (request.referer, request.protocol, request.ja4);
    seen.log = if request.host.is_empty() { request.log } else { b"" };
    seen.seconds = request.response_micros.map(|micros| micros as f32 / 1e6);
    if let Some(Handling { outcome, has_pass, met_strain, .. }) = request.handling {
        (seen.has_pass, seen.met_strain) = (has_pass, met_strain);
        seen.outcome = Some(match outcome {
            handling::Outcome::Served => Outcome::Served,
            handling::Outcome::Cached => Outcome::Cached,
            handling::Outcome::Challenged => Outcome::Challenged,
            handling::Outcome::Refused => Outcome::Refused,
            handling::Outcome::Failed => Outcome::Failed,
        });
    }
    seen
}

pub fn network(client: &Client) -> Option<IpNet> {
    client.network().and_then(|(address, prefix)| IpNet::new(address, prefix).ok())
}

/// Whether it is an address that the log has masked, and so stands for many people.
pub fn is_masked(client: &Client) -> bool {
    client.network().is_none() && botbuster_logs::is_masked(&client.to_string())
}

/// The widest IPv4 and IPv6 ranges that can be banned.
const WIDEST_V4: u8 = 8;
const WIDEST_V6: u8 = 32;

/// The client that a stored ban is of. Unlike a log's client, it may be an IPv4 range.
pub fn banned_client(text: &str) -> Client {
    match text.parse::<Ipv4Net>() {
        Ok(range) => Client::range(range.addr().into(), range.prefix_len()),
        Err(_) => text.into(),
    }
}

/// Whether it is an address, or a range that is not too wide to ban.
pub fn is_bannable(client: &Client) -> bool {
    client.network().is_some_and(|(address, prefix)| prefix >= if address.is_ipv4() { WIDEST_V4 } else { WIDEST_V6 })
}
