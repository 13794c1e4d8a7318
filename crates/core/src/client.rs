use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Whoever sent a request: an IPv4 address, an IPv6 network, or a host name.
///
/// ```
/// use botbuster_core::Client;
///
/// let client = Client::address("2001:db8::7".parse()?, 64);
/// assert_eq!(client.to_string(), "2001:db8::/64");
/// # Ok::<(), std::net::AddrParseError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Client(Identity);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Identity {
    V4(u32),
    V6([u64; 2], Prefix),
    Name(Arc<str>),
    V4Range(u32, Prefix),
}

/// A prefix's length. It is stored as a byte, and held as a word because a client is then much quicker to copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "u8", into = "u8")]
struct Prefix(u32);

impl From<u8> for Prefix {
    #[inline]
    fn from(length: u8) -> Self {
        Self(length.into())
    }
}

impl From<Prefix> for u8 {
    fn from(Prefix(length): Prefix) -> Self {
        length as u8
    }
}

/// One write, where a derived hash makes four: every request is looked up by its client.
impl Hash for Client {
    #[inline(always)]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match &self.0 {
            Identity::V4(bits) | Identity::V4Range(bits, _) => bits.hash(state),
            Identity::V6([high, low], _) => (u128::from(*high) << 64 | u128::from(*low)).hash(state),
            Identity::Name(name) => hash_name(name, state),
        }
    }
}

/// Apart, so that the rest is small enough to be inlined.
#[cold]
fn hash_name(name: &str, state: &mut impl Hasher) {
    name.hash(state);
}

impl Client {
    /// The client at `address`. One IPv6 subscriber holds a whole network, so IPv6 addresses
    /// that share their first `ipv6_prefix` bits are one client.
    #[inline]
    pub fn address(address: IpAddr, ipv6_prefix: u8) -> Self {
        Self(match address {
            IpAddr::V4(v4) => Identity::V4(v4.to_bits()),
            IpAddr::V6(v6) if let Some(v4) = v6.to_ipv4_mapped() => Identity::V4(v4.to_bits()),
            IpAddr::V6(v6) => {
                let prefix = ipv6_prefix.min(128);
                let mask = u128::MAX.checked_shl(u32::from(128 - prefix)).unwrap_or(0);
                let bits = v6.to_bits() & mask;
                Identity::V6([(bits >> 64) as u64, bits as u64], prefix.into())
            }
        })
    }

    /// All addresses, of either family, that share the first `prefix` bits of `address`, as an operator may ban them.
    pub fn range(address: IpAddr, prefix: u8) -> Self {
        match address {
            IpAddr::V4(v4) if prefix < 32 => {
                let mask = u32::MAX.checked_shl(u32::from(32 - prefix)).unwrap_or(0);
                Self(Identity::V4Range(v4.to_bits() & mask, prefix.into()))
            }
            _ => Self::address(address, prefix),
        }
    }

    /// A client that the log gives by host name.
    pub fn name(name: &str) -> Self {
        Self(Identity::Name(name.into()))
    }

    /// The first address and the prefix length, or `None` for a host name.
    pub fn network(&self) -> Option<(IpAddr, u8)> {
        match self.0 {
            Identity::V4(bits) => Some((IpAddr::V4(bits.into()), 32)),
            Identity::V6([high, low], prefix) => {
                let bits = u128::from(high) << 64 | u128::from(low);
                Some((Ipv6Addr::from_bits(bits).into(), prefix.into()))
            }
            Identity::V4Range(bits, prefix) => Some((IpAddr::V4(bits.into()), prefix.into())),
            Identity::Name(_) => None,
        }
    }

    /// A pseudo-random number that depends on the client and the seed alone.
    pub(crate) fn rank(&self, seed: u64) -> u32 {
        (match &self.0 {
            Identity::V4(bits) | Identity::V4Range(bits, _) => xxh3_64_with_seed(&bits.to_le_bytes(), seed),
            Identity::V6([high, low], _) => xxh3_64_with_seed(&high.to_le_bytes(), seed ^ low),
            Identity::Name(name) => xxh3_64_with_seed(name.as_bytes(), seed),
        }) as u32
    }
}

/// Reads a log's client as [`fmt::Display`] writes it. Anything that is not an address or an IPv6 network is a host
/// name, so no text in a log can stand for an IPv4 range.
impl From<&str> for Client {
    fn from(text: &str) -> Self {
        let (address, prefix) = text.split_once('/').unwrap_or((text, "128"));
        match (address.parse::<IpAddr>(), prefix.parse()) {
            (Ok(address), Ok(prefix)) if address.is_ipv6() || !text.contains('/') => Self::address(address, prefix),
            _ => Self::name(text),
        }
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.0, self.network()) {
            (Identity::Name(name), _) => f.write_str(name),
            (Identity::V6(..) | Identity::V4Range(..), Some((address, prefix @ ..128))) => {
                write!(f, "{address}/{prefix}")
            }
            (_, network) => network.map_or(Ok(()), |(address, _)| write!(f, "{address}")),
        }
    }
}
