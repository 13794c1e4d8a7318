//! Who owns an address, by the operator's own database in MaxMind's format.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use botbuster_core::detector::Owner;
use maxminddb::{Reader, geoip2};

use crate::text::printable;

pub struct Owners(Reader<Vec<u8>>);

impl Owners {
    /// It reads every record, so that damage shows now, and not as senders with no owner during a flood.
    pub fn open(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).context("cannot read it")?;
        let reader = Reader::from_source(bytes)
            .context("this is no whole database in MaxMind's format. Give the .mmdb file, unpacked")?;
        let has_numbers = has_numbers(&reader).context("the database is damaged: download it again")?;
        let kind = printable(&reader.metadata().database_type);
        ensure!(has_numbers, "this {kind} database has no autonomous_system_number: give one such as GeoLite2-ASN");
        Ok(Self(reader))
    }

    pub fn owner_of(&self, address: IpAddr) -> Option<Owner> {
        let found = self.0.lookup(address).ok()?;
        let record: geoip2::Asn<'_> = found.decode().ok()??;
        let name = record.autonomous_system_organization.unwrap_or_default().into();
        Some(Owner::new(record.autonomous_system_number?, name, found.network().ok()?.prefix()))
    }
}

fn has_numbers(reader: &Reader<Vec<u8>>) -> Result<bool> {
    // A node leads to two ranges at most, unless the tree has a loop.
    let most = 2 * reader.metadata().node_count as usize;
    let mut has_any = false;
    for range in reader.networks(Default::default())?.take(most) {
        let record: Option<geoip2::Asn<'_>> = range?.decode()?;
        has_any |= record.is_some_and(|record| record.autonomous_system_number.is_some());
    }
    Ok(has_any)
}
