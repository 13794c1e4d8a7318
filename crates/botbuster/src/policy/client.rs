//! Who counts as one client.

use botbuster_core::{Client, detector};
use botbuster_logs::{Peer, Request};
use ipnet::IpNet;

/// IPv6 addresses that share this many leading bits are one client, unless the user says otherwise.
pub const IPV6_PREFIX: u8 = 64;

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
    let client = client(request.client, ipv6_prefix);
    let mut seen = detector::Request::new(request.seconds(), client, request.method, request.target);
    (seen.host, seen.agent, seen.status) = (request.host, request.agent, request.status);
    seen
}

pub fn network(client: &Client) -> Option<IpNet> {
    client.network().and_then(|(address, prefix)| IpNet::new(address, prefix).ok())
}
