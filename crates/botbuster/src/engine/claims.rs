//! Clients whose user agent names a search engine. The claim spares nobody: it only makes a ban
//! wait a moment for the look-up that can.

use std::net::IpAddr;
use std::num::NonZeroUsize;

use ahash::RandomState;
use botbuster_access::claims_to_be_search_engine;
use botbuster_core::Client;
use botbuster_logs::{Peer, Request};
use lru::LruCache;

/// Clients that are remembered. Past that, the one that claimed it least lately goes.
const CAP: NonZeroUsize = NonZeroUsize::new(50_000).unwrap();

pub struct Claims(LruCache<Client, IpAddr, RandomState>);

impl Default for Claims {
    fn default() -> Self {
        Self(LruCache::with_hasher(CAP, RandomState::new()))
    }
}

impl Claims {
    pub fn note(&mut self, request: &Request<'_>, client: &Client) {
        if let (Peer::Address(address), true) = (request.client, claims_to_be_search_engine(request.agent)) {
            self.0.put(client.clone(), address);
        }
    }

    pub fn claimant(&self, client: &Client) -> Option<IpAddr> {
        self.0.peek(client).copied()
    }
}
