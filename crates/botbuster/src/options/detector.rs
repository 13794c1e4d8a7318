//! Who counts as one client, and who is never banned: the flags of every command that detects.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use botbuster_access::{ExemptRanges, IPV6_PREFIX};
use botbuster_core::detector::{Detector, Settings};
use botbuster_logs::{Networks, Options};

use crate::policy::{Owners, networks};

#[derive(Clone, Default, clap::Args, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Detection")]
pub struct DetectorFlags {
    /// Never ban this address or range, or those listed in this file. May be repeated
    #[arg(long, value_name = "CIDR|FILE")]
    allow: Vec<String>,
    /// Let loopback, link-local, RFC 1918 and fc00::/7 addresses be banned too
    #[arg(long)]
    ban_private: bool,
    /// Ban the suspects too. That bans honest clients whenever they send the same lines as a flood
    #[arg(long)]
    ban_suspects: bool,
    /// IPv6 addresses that share this many leading bits are one client, from 32 to 128 [default: 64]
    #[arg(long, value_name = "BITS")]
    ipv6_prefix: Option<u8>,
    /// Track at most this many clients at once, at up to about 400 bytes each [default: 2000000]
    #[arg(long, value_name = "N")]
    max_clients: Option<u32>,
    /// Name the networks that send the load, by this ASN database in MaxMind's format, such as GeoLite2-ASN.mmdb
    #[arg(long, value_name = "FILE")]
    pub asn_db: Option<PathBuf>,
}

impl DetectorFlags {
    /// These, with `other` where they are silent.
    pub fn or(self, other: Self) -> Self {
        Self {
            allow: [self.allow, other.allow].concat(),
            ban_private: self.ban_private || other.ban_private,
            ban_suspects: self.ban_suspects || other.ban_suspects,
            ipv6_prefix: self.ipv6_prefix.or(other.ipv6_prefix),
            max_clients: self.max_clients.or(other.max_clients),
            asn_db: self.asn_db.or(other.asn_db),
        }
    }

    pub fn ipv6_prefix(&self) -> u8 {
        self.ipv6_prefix.unwrap_or(IPV6_PREFIX)
    }

    /// Also checks the other settings.
    pub fn exempt(&self, options: &Options) -> Result<ExemptRanges> {
        ensure!((32..=128).contains(&self.ipv6_prefix()), "--ipv6-prefix must be from 32 to 128");
        ensure!(self.max_clients.is_none_or(|most| most >= 1000), "--max-clients must be at least 1000");
        let text = |ranges: &Networks| ranges.iter().map(|range| range.to_string()).collect();
        let allowed = text(&networks::load(&self.allow, "--allow")?);
        Ok(ExemptRanges { allowed, proxies: text(&options.trusted_proxies), ban_private: self.ban_private })
    }

    pub fn owners(&self) -> Result<Option<Owners>> {
        let open = |path: &PathBuf| Owners::open(path).with_context(|| format!("--asn-db {}", path.display()));
        self.asn_db.as_ref().map(open).transpose()
    }

    pub fn give_owners(&self, detector: &mut Detector) -> Result<()> {
        if let Some(owners) = self.owners()? {
            detector.use_owners(move |address| owners.owner_of(address));
        }
        Ok(())
    }

    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.max_clients = self.max_clients.map_or(settings.max_clients, |most| most as usize);
        settings.ban_suspects = self.ban_suspects;
        settings
    }
}
