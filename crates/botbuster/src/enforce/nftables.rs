//! A table of its own, whose entries time out even if `watch` dies.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{Read, Seek, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::Result;
use tracing::warn;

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
/// A ban with so few seconds left may have timed out already.
const ABOUT_TO_END_S: i64 = 5;

/// Ranges of one width. Masking into a hash set is far faster than a set of intervals, and lets ranges overlap.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Set {
    V4(u8),
    V6(u8),
}

impl Set {
    const ADDRESSES: Self = Self::V4(32);

    fn of(address: IpAddr, prefix: u8) -> Self {
        if address.is_ipv4() { Self::V4(prefix) } else { Self::V6(prefix) }
    }

    fn name(self) -> String {
        match self {
            Self::ADDRESSES => "banned4".into(),
            Self::V4(prefix) => format!("banned4_{prefix}"),
            Self::V6(prefix) => format!("banned6_{prefix}"),
        }
    }
}

pub struct Nftables {
    ports: Vec<u16>,
    /// `None` until the table has been replaced.
    cursor: Option<i64>,
    sets: Vec<Set>,
    checked: Instant,
    repairs: u64,
}

impl Nftables {
    pub fn new(ports: Vec<u16>) -> Self {
        Self { ports, cursor: None, sets: Vec::new(), checked: Instant::now(), repairs: 0 }
    }

    /// Whether this process could keep the table. It changes nothing.
    pub fn check() -> Result<()> {
        super::run(&["nft", "--check", &format!("add table {TABLE}")], Stdio::null())
    }

    /// Whether the table still has its rules, and the newest of the bans up to `cursor`.
    fn is_whole(&self, store: &Store, cursor: i64) -> Result<bool> {
        let (mut file, mut chain) = (tempfile::tempfile()?, String::new());
        let list = ["nft", "--terse", &format!("list chain {TABLE} block")];
        let is_listed = super::run_into(&list, Stdio::null(), file.try_clone()?.into()).is_ok();
        file.rewind().and_then(|()| file.read_to_string(&mut chain))?;
        if !is_listed || !self.sets.iter().all(|set| chain.contains(&format!("@{} drop", set.name()))) {
            return Ok(false);
        }
        let newest = store.page(0, 1)?.pop().filter(|ban| ban.until - now() > ABOUT_TO_END_S);
        let newest = newest.filter(|_| store.last_serial().is_ok_and(|last| last == cursor));
        Ok(newest.and_then(|ban| ban.client.network()).is_none_or(|(address, prefix)| {
            let get = format!("get element {TABLE} {} {{ {address} }}", Set::of(address, prefix).name());
            super::run(&["nft", &get], Stdio::null()).is_ok()
        }))
    }

    fn declare(&mut self, set: Set, script: &mut String) -> std::fmt::Result {
        if self.sets.contains(&set) {
            return Ok(());
        }
        self.sets.push(set);
        let (kind, source) = match set {
            Set::ADDRESSES => ("ipv4_addr", "ip saddr".into()),
            Set::V4(prefix) => ("ipv4_addr", format!("ip saddr & {}", Ipv4Addr::from_bits(u32::MAX << (32 - prefix)))),
            Set::V6(prefix) => {
                ("ipv6_addr", format!("ip6 saddr & {}", Ipv6Addr::from_bits(u128::MAX << (128 - prefix))))
            }
        };
        writeln!(script, "add set {TABLE} {} {{ type {kind}; flags timeout; }}", set.name())?;
        writeln!(script, "add rule {TABLE} block {} {source} @{} drop", port_match(&self.ports), set.name())
    }

    /// In a `fresh` table there is nothing to delete.
    fn apply(&mut self, mut script: String, changes: &[Entry], fresh: bool) -> Result<()> {
        let (mut lists, now) = (BTreeMap::<Set, (String, String)>::new(), now());
        for entry in changes {
            let Some((address, prefix)) = entry.client.network() else { continue };
            let (stale, banned) = lists.entry(Set::of(address, prefix)).or_default();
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
                    writeln!(script, "{verb} element {TABLE} {} {{ {elements} }}", set.name())?;
                }
            }
        }
        let mut file = tempfile::tempfile()?;
        file.write_all(script.as_bytes()).and_then(|()| file.rewind())?;
        super::run(&["nft", "-f", "-"], file.into())
    }
}

impl Enforcer for Nftables {
    fn name(&self) -> String {
        "nftables".into()
    }

    fn repairs(&self) -> u64 {
        self.repairs
    }

    fn step(&mut self, store: &Store, _: bool) -> Result<()> {
        let mut known = self.cursor.take();
        if let Some(cursor) = known.filter(|_| self.checked.elapsed() > CHECK_EVERY) {
            self.checked = Instant::now();
            if !self.is_whole(store, cursor)? {
                warn!("the nftables table {TABLE} was flushed or deleted, and is loaded again");
                (known, self.repairs) = (None, self.repairs + 1);
            }
        }
        let (mut cursor, mut script, last) = (known.unwrap_or(0), String::new(), store.last_serial()?);
        if known.is_none() {
            writeln!(script, "add table {TABLE}\ndelete table {TABLE}\nadd table {TABLE}")?;
            writeln!(script, "add chain {TABLE} block {{ {BLOCK_CHAIN} }}")?;
            self.sets.clear();
            self.declare(Set::ADDRESSES, &mut script)?;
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
