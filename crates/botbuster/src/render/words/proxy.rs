//! The `--trusted-proxy` flag that a log suggests.

use botbuster_access::{is_masked, network};
use botbuster_core::Client;
use indexmap::IndexMap;
use ipnet::IpNet;

use crate::text::counted;

/// More ranges than this would not be read, let alone checked.
const MAX_RANGES: usize = 8;
/// Addresses are grouped by the first of these prefixes that leaves few enough ranges.
const GROUPINGS: [Prefixes; 3] =
    [Prefixes { v4: 32, v6: 128 }, Prefixes { v4: 24, v6: 48 }, Prefixes { v4: 16, v6: 32 }];

struct Prefixes {
    v4: u8,
    v6: u8,
}

/// For addresses that carry the visitors as well as the load, the busiest first.
pub fn carriers_advice(carriers: &[Client]) -> Option<String> {
    let count = counted(carriers.len() as u64, "address");
    (!carriers.iter().all(is_masked)).then(|| {
        format!(
            "The load comes from {count} that may carry your visitors too, so they are never banned. {} If they are \
             not yours, trust none of them, and scan again with an earlier log that has calm traffic.",
            proxy_advice(carriers)
        )
    })
}

/// `proxies` come busiest first.
pub fn proxy_advice(proxies: &[Client]) -> String {
    let (cloudflare, mut ranges) = (botbuster_access::built_in_networks(botbuster_access::CLOUDFLARE), Vec::new());
    let (its, others): (Vec<IpNet>, Vec<IpNet>) =
        proxies.iter().filter_map(network).partition(|&proxy| cloudflare.overlaps(proxy));
    ranges.extend((!its.is_empty()).then(|| "cloudflare".to_string()));
    let found = ranges_of(&others);
    let text = |range: &IpNet| match range.prefix_len() == range.max_prefix_len() {
        true => range.addr().to_string(),
        false => range.to_string(),
    };
    ranges.extend(found.iter().take(MAX_RANGES).map(text));
    let ranges = if ranges.is_empty() { "RANGES".into() } else { ranges.join(",") };
    let part = if found.len() > MAX_RANGES { " These are only the busiest ranges." } else { "" };
    format!(
        "If they are your CDN or proxy, log X-Forwarded-For and add --trusted-proxy {ranges} to tell the clients behind \
         them apart.{part} Check the ranges with your provider: whoever is in them can name any client."
    )
}

/// The tightest range around each group of `proxies`, in their order.
fn ranges_of(proxies: &[IpNet]) -> Vec<IpNet> {
    let mut groups: IndexMap<IpNet, IpNet> = IndexMap::new();
    for prefixes in GROUPINGS {
        groups.clear();
        for &proxy in proxies {
            let prefix = if proxy.addr().is_ipv4() { prefixes.v4 } else { prefixes.v6 }.min(proxy.prefix_len());
            let group = IpNet::new(proxy.addr(), prefix).map_or(proxy, |group| group.trunc());
            let range = groups.entry(group).or_insert(proxy);
            while !range.contains(&proxy) {
                *range = range.supernet().unwrap_or(group);
            }
        }
        if groups.len() <= MAX_RANGES {
            break;
        }
    }
    groups.into_values().collect()
}

#[test]
fn ranges_are_few_and_no_wider_than_they_must_be() {
    let advice =
        |names: Vec<String>| carriers_advice(&Vec::from_iter(names.iter().map(|name| name.as_str().into()))).unwrap();
    assert!(advice(vec!["192.0.2.7".into(), "104.16.0.1".into()]).contains("--trusted-proxy cloudflare,192.0.2.7 "));
    let edges = (0..30).flat_map(|n| [format!("192.0.2.{n}"), format!("2001:db8:0:{n:x}::/64")]);
    assert!(advice(edges.collect()).contains("--trusted-proxy 192.0.2.0/27,2001:db8::/59 "));
}
