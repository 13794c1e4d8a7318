//! Address ranges named on the command line, directly or in files.

use anyhow::{Context, Result, ensure};
use botbuster_access::{CLOUDFLARE, built_in_networks};
use botbuster_logs::Networks;
use ipnet::IpNet;
use serde_json::Value;

/// Each of `sources` is an address, a CIDR range, several with commas, `cloudflare`, or a file of ranges, as text
/// or JSON.
pub fn load(sources: &[String], flag: &str) -> Result<Networks> {
    let mut networks = Vec::new();
    for source in sources.iter().filter(|source| !source.is_empty()) {
        if source == "cloudflare" {
            networks.extend(built_in_networks(CLOUDFLARE).iter());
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
        networks.extend(in_list(&text, &format!("{flag} {source}"))?);
    }
    Ok(networks.into_iter().collect())
}

/// The ranges in a list, as text or JSON. An error calls it `title`.
pub fn in_list(text: &str, title: &str) -> Result<Vec<IpNet>> {
    if text.trim_start().starts_with(['{', '[']) {
        return in_json(text).with_context(|| title.to_string());
    }
    let mut ranges = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let entries =
            line.split('#').next().unwrap_or_default().split(|c: char| c.is_whitespace() || ",;\"".contains(c));
        for entry in entries.filter(|entry| !entry.is_empty()) {
            let why = || format!("{title}:{number}: {entry:.60} is no address or CIDR range");
            ranges.push(Networks::parse_one(entry).with_context(why)?);
        }
    }
    Ok(ranges)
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
