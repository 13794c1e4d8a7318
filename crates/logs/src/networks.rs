use std::net::IpAddr;

use ipnet::IpNet;

/// A set of address ranges.
#[derive(Clone, Debug, Default)]
pub struct Networks {
    /// Disjoint, and in order.
    ranges: Vec<IpNet>,
}

impl Networks {
    /// Reads an address or a CIDR range.
    pub fn parse_one(text: &str) -> Option<IpNet> {
        let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))?;
        // Logs give IPv4-mapped addresses as IPv4, so lists must too.
        match (network.addr().to_canonical(), network.prefix_len()) {
            (v4 @ IpAddr::V4(_), prefix @ 96..) => IpNet::new(v4, prefix - 96).ok(),
            _ => Some(network),
        }
        .map(|network| network.trunc())
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.overlaps(address.into())
    }

    /// Whether any address of `network` is in the set.
    pub fn overlaps(&self, network: IpNet) -> bool {
        let after = self.ranges.partition_point(|own| own.network() <= network.broadcast());
        self.ranges[..after].last().is_some_and(|own| own.broadcast() >= network.network())
    }

    pub fn iter(&self) -> impl Iterator<Item = IpNet> {
        self.ranges.iter().copied()
    }
}

impl FromIterator<IpNet> for Networks {
    fn from_iter<I: IntoIterator<Item = IpNet>>(networks: I) -> Self {
        let mut disjoint = IpNet::aggregate(&networks.into_iter().collect());
        disjoint.sort_unstable_by_key(IpNet::network);
        Self { ranges: disjoint }
    }
}
