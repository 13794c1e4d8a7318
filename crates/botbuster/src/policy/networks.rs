//! Address ranges named on the command line, directly or in files.

use anyhow::{Context, Result, ensure};
use botbuster_logs::Networks;
use ipnet::IpNet;
use serde_json::Value;

/// As published at cloudflare.com/ips. They seldom change.
pub const CLOUDFLARE: &str = "173.245.48.0/20 103.21.244.0/22 103.22.200.0/22 103.31.4.0/22 141.101.64.0/18 \
    108.162.192.0/18 190.93.240.0/20 188.114.96.0/20 197.234.240.0/22 198.41.128.0/17 162.158.0.0/15 104.16.0.0/13 \
    104.24.0.0/14 172.64.0.0/13 131.0.72.0/22 2400:cb00::/32 2606:4700::/32 2803:f800::/32 2405:b500::/32 \
    2405:8100::/32 2a06:98c0::/29 2c0f:f248::/32";

/// Each of `sources` is an address, a CIDR range, several with commas, `cloudflare`, or a file of ranges, as text
/// or JSON.
pub fn load(sources: &[String], flag: &str) -> Result<Networks> {
    let mut networks = Vec::new();
    for source in sources {
        if source == "cloudflare" {
            networks.extend(built_in(CLOUDFLARE).iter());
            continue;
        }
        if let Some(direct) = source.split(',').map(|part| Networks::parse_one(part.trim())).collect::<Option<Vec<_>>>()
        {
            networks.extend(direct);
            continue;
        }
        let text = botbuster_logs::read_list(source.as_ref()).with_context(|| {
            format!("{flag} {source}: this is no address or CIDR range, and no file that can be read")
        })?;
        if text.trim_start().starts_with(['{', '[']) {
            networks.extend(in_json(&text).with_context(|| format!("{flag} {source}"))?);
            continue;
        }
        for (number, line) in (1..).zip(text.lines()) {
            let entries =
                line.split('#').next().unwrap_or_default().split(|c: char| c.is_whitespace() || ",;\"".contains(c));
            for entry in entries.filter(|entry| !entry.is_empty()) {
                let why = || format!("{flag} {source}:{number}: {entry:.60} is no address or CIDR range");
                networks.push(Networks::parse_one(entry).with_context(why)?);
            }
        }
    }
    Ok(networks.into_iter().collect())
}

/// The same, with each range as text.
pub fn listed(sources: &[String], flag: &str) -> Result<Vec<String>> {
    Ok(load(sources, flag)?.iter().map(|range| range.to_string()).collect())
}

/// Every string that is an address or a range, at any depth, since each publisher has a layout of its own.
fn in_json(text: &str) -> Result<Vec<IpNet>> {
    let (mut unread, mut ranges) = (vec![serde_json::from_str(text).context("this is not valid JSON")?], Vec::new());
    while let Some(value) = unread.pop() {
        match value {
            Value::Array(items) => unread.extend(items),
            Value::Object(fields) => unread.extend(fields.into_values()),
            Value::String(entry) if entry.trim().split('/').next().and_then(Networks::parse_one).is_some() => {
                let range = Networks::parse_one(entry.trim());
                ranges.push(range.with_context(|| format!("{entry:.60} is no address or CIDR range"))?);
            }
            _ => {}
        }
    }
    // A download that failed often leaves an error message in JSON.
    ensure!(!ranges.is_empty(), "this JSON holds no address or CIDR range");
    Ok(ranges)
}

/// Ranges that are written in the source.
pub fn built_in(ranges: &str) -> Networks {
    ranges.split_whitespace().filter_map(Networks::parse_one).collect()
}
