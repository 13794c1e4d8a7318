//! The crawlers that the operator wants: their published addresses, and the keys that they sign requests with.
//!
//! Nothing here fetches anything, so no request can name a key of its own.

mod signature;

use botbuster_logs::Networks;
use hyper::HeaderMap;
use web_bot_auth::keyring::{KeyRing, Thumbprintable};

use crate::visit::Visit;

#[derive(Default)]
pub struct Crawlers {
    addresses: Networks,
    /// `None` while there is no key, so that no signature is even read.
    keys: Option<KeyRing>,
}

impl Crawlers {
    pub fn new(addresses: Networks, keys: &[PublicKey]) -> Self {
        let mut ring = KeyRing::default();
        // Two directories may have the same key.
        keys.iter().for_each(|key| _ = ring.try_import_jwk(&key.0));
        Self { addresses, keys: (!keys.is_empty()).then_some(ring) }
    }

    /// `now` is in seconds since 1970.
    pub(crate) fn has_sent(&self, visit: &Visit, headers: &HeaderMap, now: i64) -> bool {
        self.addresses.contains(visit.address)
            || self.keys.as_ref().is_some_and(|keys| signature::is_valid(visit, headers, keys, now))
    }
}

#[derive(Clone)]
pub struct PublicKey(Thumbprintable);

impl PublicKey {
    /// `x` is as in a JSON Web Key. `None` if it is no Ed25519 key.
    pub fn ed25519(x: &str) -> Option<Self> {
        let key = Thumbprintable::OKP { crv: "Ed25519".into(), x: x.into() };
        key.public_key().is_ok().then_some(Self(key))
    }
}
