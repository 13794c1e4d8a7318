//! The ports that a firewall's list closes.

use crate::render::block_list::WEB_PORTS;

#[derive(clap::Args)]
pub struct PortFlags {
    /// The ports that an nftables or ipset list closes, with commas [default: 80,443]
    #[arg(long, global = true, value_name = "PORTS", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    ports: Vec<u16>,
}

impl PortFlags {
    pub fn are_given(&self) -> bool {
        !self.ports.is_empty()
    }

    pub fn ports(&self) -> &[u16] {
        if self.are_given() { &self.ports } else { &WEB_PORTS }
    }
}
