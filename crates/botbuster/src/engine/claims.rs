//! Clients whose user agent names a search engine. The claim spares nobody: it only makes a ban
//! wait a moment for the look-up that can.

use std::net::IpAddr;

use ahash::AHashMap;
use botbuster_core::Client;
use botbuster_logs::{Peer, Request};

use crate::policy::claims_to_be_search_engine;

const CAP: usize = 50_000;

#[derive(Default)]
pub struct Claims {
    recent: AHashMap<Client, IpAddr>,
    older: AHashMap<Client, IpAddr>,
}

impl Claims {
    pub fn note(&mut self, request: &Request<'_>, client: &Client) {
        if let (Peer::Address(address), true) = (request.client, claims_to_be_search_engine(request.agent)) {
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
