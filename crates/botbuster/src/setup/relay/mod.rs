//! Puts the proxy before what a web server runs itself, such as PHP, which speaks no HTTP.
//!
//! Each request passes the server twice. On its first pass, its site sends it to the proxy. The proxy sends it to the
//! relay, a small site of ours in the same server, and that hands it back to the port and with the scheme that it came
//! by. So on its second pass the site's own config finds all as it was, and its redirects are right.

pub mod apache;
pub mod nginx;

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, bail};

use super::plan::{Setting, distinct};

/// The relay's connections come from this address of loopback. That marks the second pass, and only it may name the client.
const RELAY_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 83, 80, 1);

/// Where a site takes requests.
#[derive(Clone, Copy, PartialEq)]
pub struct Entrance {
    pub has_tls: bool,
    pub address: SocketAddr,
}

impl Entrance {
    /// With no `address`, it takes them at all of this machine's.
    pub fn new(has_tls: bool, address: Option<Ipv4Addr>, port: u16) -> Self {
        Self { has_tls, address: (address.unwrap_or(RELAY_ADDRESS), port).into() }
    }

    pub fn origin(self) -> String {
        format!("{}://{}", self.scheme(), self.address)
    }

    fn scheme(self) -> &'static str {
        if self.has_tls { "https" } else { "http" }
    }
}

/// The relay chooses by the scheme alone, since the cache's own fetches can tell it nothing more.
fn one_for_each_scheme(entrances: impl IntoIterator<Item = Entrance>) -> Result<Vec<Entrance>> {
    let entrances = distinct(entrances);
    let twin = |one: &&Entrance| entrances.iter().any(|other| other.has_tls == one.has_tls && other != *one);
    match entrances.iter().find(twin) {
        Some(one) => bail!("its sites take {} on more than one address or port", one.scheme()),
        None => Ok(entrances),
    }
}

/// `template` with the addresses that it names, and with each of `parts`.
fn filled(template: &str, setting: &Setting<'_>, parts: &[(&str, String)]) -> String {
    let addresses = [
        ("PROXY", setting.proxy.to_string()),
        ("RELAY", setting.relay.to_string()),
        ("RELAY_ADDRESS", RELAY_ADDRESS.to_string()),
        ("FOLDER", setting.folder.display().to_string()),
    ];
    addresses.iter().chain(parts).fold(template.into(), |text, (name, value)| text.replace(&format!("@{name}@"), value))
}
