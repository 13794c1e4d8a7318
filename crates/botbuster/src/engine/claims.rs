//! Clients whose user agent names a search engine. The claim spares nobody: it only makes a ban
//! wait a moment for the look-up that can.

use std::net::IpAddr;

use ahash::AHashMap;
use botbuster_core::Client;
use botbuster_logs::{Peer, Request};
use regex::bytes::Regex;

const CAP: usize = 50_000;

pub struct Claims {
    names: Regex,
    recent: AHashMap<Client, IpAddr>,
    older: AHashMap<Client, IpAddr>,
}

impl Claims {
    pub fn new() -> Self {
        let names = Regex::new("Googlebot|-Google|Google-|GoogleOther|bingbot|Applebot|Yandex|Baiduspider|Slurp");
        Self { names: names.expect("a valid pattern"), recent: AHashMap::new(), older: AHashMap::new() }
    }

    pub fn note(&mut self, request: &Request<'_>, client: &Client) {
        if let (Peer::Address(address), true) = (request.client, self.names.is_match(request.agent)) {
            if self.recent.len() >= CAP {
                self.older = std::mem::take(&mut self.recent);
            }
            self.recent.insert(client.clone(), address);
        }
    }

    pub fn claimant(&self, client: &Client) -> Option<IpAddr> {
        self.recent.get(client).or_else(|| self.older.get(client)).copied()
    }
}
