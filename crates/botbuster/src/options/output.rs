//! What to write: the values of `--output` and `--rate-limit`.

use clap::ValueEnum;
use clap::builder::PossibleValue;

use crate::render::block_list::ListFormat;
use crate::render::rate_limit::Server;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Output {
    /// What happened, for a person
    Summary,
    /// One JSON object for each decision, in order of time: incidents, bans, suspects and rules
    Events,
    /// One JSON object for each ban, with its evidence
    Jsonl,
    /// The same as a table
    Csv,
    /// One address on each line
    List,
    /// A table for `nft -f`, which closes ports 80 and 443 unless others are named
    Nftables,
    /// Sets for `ipset restore`
    Ipset,
    /// `deny` lines for nginx to include
    Nginx,
    /// Lines for an nginx `geo` block, to answer 429 or redirect
    NginxGeo,
    /// A pattern file for an HAProxy ACL
    Haproxy,
}

impl Output {
    pub fn list_format(self) -> Option<ListFormat> {
        match self {
            Self::Summary | Self::Events | Self::Jsonl | Self::Csv => None,
            Self::List => Some(ListFormat::List),
            Self::Nftables => Some(ListFormat::Nftables),
            Self::Ipset => Some(ListFormat::Ipset),
            Self::Nginx => Some(ListFormat::Nginx),
            Self::NginxGeo => Some(ListFormat::NginxGeo),
            Self::Haproxy => Some(ListFormat::Haproxy),
        }
    }
}

impl ValueEnum for Server {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Nginx, Self::Haproxy]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(match self {
            Self::Nginx => "nginx",
            Self::Haproxy => "haproxy",
        }))
    }
}
