//! What was found of a web server, and what must change for botbuster to stand before its sites.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::edit::Edit;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Front {
    /// The server passes requests to `botbuster proxy`, and that to the application
    Proxy,
    /// The server asks botbuster before each request
    Gate,
}

#[derive(Clone, PartialEq)]
pub struct Log {
    pub path: PathBuf,
    /// As the server's config spells it, if it does.
    pub format: Option<String>,
    pub is_buffered: bool,
}

pub struct Survey {
    pub sites: Vec<String>,
    pub logs: Vec<Log>,
    /// The directive by which the server already takes the client's address from a proxy in front.
    pub real_address: Option<String>,
    /// Of the sites that run an application.
    pub front_pages: Vec<FrontPage>,
}

/// Where a site can be asked from this machine.
#[derive(Clone, PartialEq)]
pub struct FrontPage {
    /// Such as `https://127.0.0.1:443`.
    pub origin: String,
    pub hosts: Vec<String>,
}

/// What each server's plans go by.
pub struct Setting<'a> {
    /// Where files of ours may go.
    pub folder: &'a Path,
    pub proxy: SocketAddr,
    /// Where the server may take requests back from the proxy. See [`super::relay`].
    pub relay: SocketAddr,
    /// A CDN or a load balancer is in front, and the server sees only its addresses.
    pub is_proxied: bool,
    pub logs_name_clients: bool,
}

#[derive(Default)]
pub struct Plan {
    /// The application, if the proxy is to stand before it.
    pub application: Option<String>,
    /// That application is the web server itself.
    pub is_relayed: bool,
    pub max_connections: Option<usize>,
    /// Those that the gate must follow.
    pub logs: Vec<Log>,
    pub new_files: Vec<(PathBuf, String)>,
    pub edits: Vec<Edit>,
    pub cautions: Vec<String>,
}

/// `host:port`, if `address` is just a host with or without a port.
pub fn plain_address(address: &str) -> Option<String> {
    let is_plain = |character: char| character.is_ascii_alphanumeric() || ".-_:[]".contains(character);
    let has_port = address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let host = if address.starts_with(':') { "127.0.0.1" } else { "" };
    let whole = format!("{host}{address}{}", if has_port { "" } else { ":80" });
    (!address.is_empty() && address.chars().all(is_plain) && !address.ends_with(':')).then_some(whole)
}

/// The host and port of an `http://` URL, and its path.
pub fn split_url(url: &str) -> Option<(&str, &str)> {
    let rest = url.strip_prefix("http://")?;
    Some(rest.split_at(rest.find('/').unwrap_or(rest.len())))
}

/// The one application that all of `addresses` name.
pub fn only_application(mut addresses: Vec<String>) -> anyhow::Result<String> {
    addresses.sort();
    addresses.dedup();
    match &addresses[..] {
        [] => anyhow::bail!("the server passes no request on to an application over HTTP"),
        [only] => Ok(only.clone()),
        several => anyhow::bail!("the server has several applications: {}", crate::text::listed(several)),
    }
}

pub fn distinct<T: PartialEq>(all: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut distinct = Vec::new();
    for one in all {
        if !distinct.contains(&one) {
            distinct.push(one);
        }
    }
    distinct
}
