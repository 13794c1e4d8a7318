//! A table of its own, whose entries time out even if `watch` dies.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{Seek, Write};
use std::net::Ipv6Addr;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Enforcer;
use crate::render::block_list::{BLOCK_CHAIN, port_match};
use crate::state::{Entry, Store};
use crate::text::now;

/// Not the table of `scan`, whose list would replace this one.
const TABLE: &str = "inet botbuster_watch";
/// Changes in one transaction. `nft` needs about 1.5 KB for each.
const BATCH: i64 = 50_000;
/// A reload of the firewall may have flushed the table.
const CHECK_EVERY: Duration = Duration::from_secs(10);

/// The prefix length of an IPv6 set. Masking into a hash set is far faster than a set of intervals.
type Set = Option<u8>;

pub struct Nftables {
    ports: Vec<u16>,
    /// `None` until the table has been replaced.
    cursor: Option<i64>,
    sets: Vec<Set>,
    checked: Instant,
}

impl Nftables {
    pub fn new(ports: Vec<u16>) -> Self {
        Self { ports, cursor: None, sets: Vec::new(), checked: Instant::now() }
    }

    fn declare(&mut self, set: Set, script: &mut String) -> std::fmt::Result {
        if self.sets.contains(&set) {
            return Ok(());
        }
        self.sets.push(set);
        let (kind, source) = match set {
            None => ("ipv4_addr", "ip saddr".into()),
            Some(prefix) => ("ipv6_addr", format!("ip6 saddr & {}", Ipv6Addr::from_bits(u128::MAX << (128 - prefix)))),
        };
        writeln!(script, "add set {TABLE} {} {{ type {kind}; flags timeout; }}", name(set))?;
        writeln!(script, "add rule {TABLE} block {} {source} @{} drop", port_match(&self.ports), name(set))
    }

    /// In a `fresh` table there is nothing to delete.
    fn apply(&mut self, mut script: String, changes: &[Entry], fresh: bool) -> Result<()> {
        let (mut lists, now) = (BTreeMap::<Set, (String, String)>::new(), now());
        for entry in changes {
            let Some((address, prefix)) = entry.client.network() else { continue };
            let (stale, banned) = lists.entry(address.is_ipv6().then_some(prefix)).or_default();
            if !fresh && (entry.strikes > 1 || !entry.is_in_force(now)) {
                write!(stale, "{address},")?;
            }
            if entry.is_in_force(now) {
                write!(banned, "{address} timeout {}s,", entry.until - now)?;
            }
        }
        for (set, (stale, banned)) in lists {
            self.declare(set, &mut script)?;
            // Deleting what has timed out is an error, so it is added first.
            for (verb, elements) in [("add", &stale), ("delete", &stale), ("add", &banned)] {
                if !elements.is_empty() {
                    writeln!(script, "{verb} element {TABLE} {} {{ {elements} }}", name(set))?;
                }
            }
        }
        let mut file = tempfile::tempfile()?;
        file.write_all(script.as_bytes()).and_then(|()| file.rewind())?;
        super::run(&["nft", "-f", "-"], file.into())
    }
}

fn name(set: Set) -> String {
    set.map_or("banned4".into(), |prefix| format!("banned6_{prefix}"))
}

impl Enforcer for Nftables {
    fn name(&self) -> String {
        "nftables".into()
    }

    fn step(&mut self, store: &Store, _: bool) -> Result<()> {
        let mut known = self.cursor.take();
        if self.checked.elapsed() > CHECK_EVERY {
            self.checked = Instant::now();
            known = known.filter(|_| super::run(&["nft", &format!("add chain {TABLE} block")], Stdio::null()).is_ok());
        }
        let (mut cursor, mut script, last) = (known.unwrap_or(0), String::new(), store.last_serial()?);
        if known.is_none() {
            writeln!(script, "add table {TABLE}\ndelete table {TABLE}\nadd table {TABLE}")?;
            writeln!(script, "add chain {TABLE} block {{ {BLOCK_CHAIN} }}")?;
            self.sets.clear();
            self.declare(None, &mut script)?;
        }
        while cursor < last || !script.is_empty() {
            let (before, changes) = (cursor, store.changes(&mut cursor, BATCH)?);
            self.apply(std::mem::take(&mut script), &changes, known.is_none() && cursor <= last)?;
            if cursor == before {
                break;
            }
        }
        self.cursor = Some(cursor);
        Ok(())
    }
}
