//! The clients that are never banned, whatever the detector says.

use botbuster_core::Client;
use botbuster_logs::Networks;
use serde::{Deserialize, Serialize};

use crate::client::{is_masked, network};

/// As published at cloudflare.com/ips. They seldom change.
pub const CLOUDFLARE: &str = "173.245.48.0/20 103.21.244.0/22 103.22.200.0/22 103.31.4.0/22 141.101.64.0/18 \
    108.162.192.0/18 190.93.240.0/20 188.114.96.0/20 197.234.240.0/22 198.41.128.0/17 162.158.0.0/15 104.16.0.0/13 \
    104.24.0.0/14 172.64.0.0/13 131.0.72.0/22 2400:cb00::/32 2606:4700::/32 2803:f800::/32 2405:b500::/32 \
    2405:8100::/32 2a06:98c0::/29 2c0f:f248::/32";
/// Loopback, link-local, RFC 1918 and unique local addresses.
const PRIVATE: &str = "127.0.0.0/8 169.254.0.0/16 10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 ::1 fe80::/10 fc00::/7";
/// Addresses that no client has: a list that held them could match far more than one.
const NOBODY: &str = "0.0.0.0/8 ::/128";

/// Why a client is never banned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exemption {
    Allowed,
    Proxy,
    Cdn,
    Private,
    Masked,
}

impl Exemption {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Allowed => "on the allowlist",
            Self::Proxy => "a trusted proxy",
            Self::Cdn => "Cloudflare's, with many visitors behind each (see --trusted-proxy)",
            Self::Private => "private or loopback (see --ban-private)",
            Self::Masked => "masked in the log, so that each stands for many people",
        }
    }
}

#[derive(Clone)]
pub struct Exemptions {
    ranges: Vec<(Networks, Exemption)>,
}

/// What [`Exemptions`] are made from. `watch` stores it, so that `bans add` spares the same clients.
#[derive(Default, Serialize, Deserialize)]
pub struct ExemptRanges {
    pub allowed: Vec<String>,
    pub proxies: Vec<String>,
    pub ban_private: bool,
}

impl Exemptions {
    pub fn new(ExemptRanges { allowed, proxies, ban_private }: &ExemptRanges) -> Self {
        let [allowed, proxies] = [allowed, proxies].map(|ranges| built_in_networks(&ranges.join(" ")));
        let private = built_in_networks(&format!("{NOBODY} {}", if *ban_private { "" } else { PRIVATE }));
        let cdn = built_in_networks(CLOUDFLARE);
        let ranges = vec![
            (allowed, Exemption::Allowed),
            (proxies, Exemption::Proxy),
            (cdn, Exemption::Cdn),
            (private, Exemption::Private),
        ];
        Self { ranges }
    }

    /// An IPv6 network is exempt if any address in it is.
    pub fn exemption(&self, client: &Client) -> Option<Exemption> {
        let Some(network) = network(client) else { return is_masked(client).then_some(Exemption::Masked) };
        self.ranges.iter().find(|(ranges, _)| ranges.overlaps(network)).map(|&(_, exemption)| exemption)
    }

    /// The same, as if the allowlist were empty.
    pub fn besides_allowlist(&self, client: &Client) -> Option<Exemption> {
        let (network, mut others) =
            (network(client)?, self.ranges.iter().filter(|(_, why)| *why != Exemption::Allowed));
        others.find(|(ranges, _)| ranges.overlaps(network)).map(|&(_, exemption)| exemption)
    }

    /// Its ranges, of which no two overlap.
    pub fn allowlist(&self) -> Vec<Client> {
        let allowed = self.ranges.iter().filter(|(_, why)| *why == Exemption::Allowed);
        allowed
            .flat_map(|(ranges, _)| ranges.iter())
            .map(|range| Client::range(range.addr(), range.prefix_len()))
            .collect()
    }
}

/// Reads ranges that are written in the source, with spaces between them.
pub fn built_in_networks(ranges: &str) -> Networks {
    ranges.split_whitespace().filter_map(Networks::parse_one).collect()
}
