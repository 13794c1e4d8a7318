//! Tests whether a client is in one of some ranges, in logarithmic time.

use std::net::IpAddr;

use crate::Client;

/// The first and last address of each range, in order and with no overlap. IPv4 addresses are mapped into IPv6.
#[derive(Clone, Debug)]
pub struct Networks {
    spans: Vec<(u128, u128)>,
    is_anyone: bool,
}

fn span(client: &Client) -> Option<(u128, u128)> {
    let (first, free_bits) = match client.network()? {
        (IpAddr::V4(first), length) => (first.to_ipv6_mapped().to_bits(), 32 - u32::from(length)),
        (IpAddr::V6(first), length) => (first.to_bits(), 128 - u32::from(length)),
    };
    Some((first, first | u128::MAX.checked_shr(128 - free_bits).unwrap_or(0)))
}

impl Networks {
    /// With no `ranges`, it admits anyone.
    pub fn new(ranges: &[Client]) -> Self {
        let mut spans: Vec<_> = ranges.iter().filter_map(span).collect();
        // Two ranges overlap only if one holds the other, so the wider goes first and the narrower is dropped.
        spans.sort_unstable_by_key(|&(first, last)| (first, !last));
        spans.dedup_by(|later, earlier| later.1 <= earlier.1);
        Self { spans, is_anyone: ranges.is_empty() }
    }

    pub fn admit(&self, client: &Client) -> bool {
        self.is_anyone
            || span(client).is_some_and(|(address, _)| {
                let place = self.spans.partition_point(|&(_, last)| last < address);
                self.spans.get(place).is_some_and(|&(first, _)| first <= address)
            })
    }
}

#[test]
fn ranges_of_both_families_admit_just_their_clients() {
    let ranges = [("198.51.100.7", 32), ("198.51.96.0", 21), ("2001:db8:7::", 48), ("192.0.2.1", 32)];
    let networks = Networks::new(&ranges.map(|(first, length)| Client::range(first.parse().unwrap(), length)));
    for client in ["198.51.96.0", "198.51.103.255", "2001:db8:7:ffff::/64", "192.0.2.1"] {
        assert!(networks.admit(&client.into()), "{client}");
    }
    for client in ["198.51.95.255", "198.51.104.0", "2001:db8:8::/64", "192.0.2.2", "a.example"] {
        assert!(!networks.admit(&client.into()), "{client}");
    }
}
