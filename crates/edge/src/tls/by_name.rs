//! Picks a certificate by the name that a client asks for (SNI).

use std::sync::Arc;

use ahash::AHashMap;
use arc_swap::ArcSwap;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

/// No host has this name.
const ALL_OTHERS: &str = "";

#[derive(Debug, Default)]
pub struct ByName(ArcSwap<AHashMap<String, Arc<CertifiedKey>>>);

impl ByName {
    pub fn set(&self, certificates: Vec<(Vec<String>, Arc<CertifiedKey>)>) {
        let mut by_name = AHashMap::new();
        for (names, certificate) in certificates {
            for name in names.into_iter().chain([ALL_OTHERS.into()]) {
                by_name.entry(name).or_insert_with(|| certificate.clone());
            }
        }
        self.0.store(Arc::new(by_name));
    }
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        // rustls gives the name in lower case.
        let (by_name, name) = (self.0.load(), hello.server_name().unwrap_or(ALL_OTHERS));
        let wildcard = || by_name.get(&format!("*.{}", name.split_once('.')?.1));
        by_name.get(name).or_else(wildcard).or_else(|| by_name.get(ALL_OTHERS)).cloned()
    }
}
