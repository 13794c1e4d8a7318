//! Address ranges named on the command line, directly or in files.

use anyhow::{Context, Result};
use botbuster_logs::Networks;

/// Each of `sources` is an address, a CIDR range, several with commas, or a file of them.
pub fn load(sources: &[String], flag: &str) -> Result<Networks> {
    let mut networks = Vec::new();
    for source in sources {
        if let Some(direct) = source.split(',').map(|part| Networks::parse_one(part.trim())).collect::<Option<Vec<_>>>()
        {
            networks.extend(direct);
            continue;
        }
        let text = botbuster_logs::read_list(source.as_ref()).with_context(|| {
            format!("{flag} {source}: this is no address or CIDR range, and no file that can be read")
        })?;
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

/// Ranges that are written in the source.
pub fn built_in(ranges: &str) -> Networks {
    ranges.split_whitespace().filter_map(Networks::parse_one).collect()
}
