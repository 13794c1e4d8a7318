//! The server's side of TLS: its certificates, a client's fingerprint, and how many handshakes a client may have.

mod budgets;
mod by_name;
mod hello;
mod ja4;

use std::sync::Arc;

use ahash::AHashMap;
use parking_lot::Mutex;
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::{self, kx_group};
use rustls::sign::CertifiedKey;
use rustls::{NamedGroup, ServerConfig};
use tokio_rustls::TlsAcceptor;

pub(crate) use budgets::Budgets;
use by_name::ByName;
pub use hello::{Hello, HelloReader};
pub use ja4::Ja4;

pub(crate) const HTTP_2: &[u8] = b"h2";

/// It outlasts a reload, and so do the sessions that clients may resume.
pub struct Tls {
    pub(crate) acceptor: TlsAcceptor,
    pub(crate) budgets: Budgets,
    certificates: Arc<ByName>,
    /// For each name, the answer to ACME's latest HTTP challenge: its token, a dot, and the account's thumbprint.
    challenges: Mutex<AHashMap<String, String>>,
}

impl Tls {
    /// It has no certificate yet, and so fails each handshake.
    pub fn new() -> Result<Self, rustls::Error> {
        let certificates = Arc::new(ByName::default());
        let mut crypto = Arc::unwrap_or_clone(provider());
        // Browsers prefer this cipher, and it is the quickest.
        crypto.cipher_suites.sort_by_key(|suite| !suite.suite().as_str().is_some_and(|name| name.contains("AES_128")));
        // P-384 costs us twenty times as much as the others, and any client could choose it.
        crypto.kx_groups.retain(|group| group.name() != NamedGroup::secp384r1);
        let builder = ServerConfig::builder_with_provider(crypto.into()).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(certificates.clone());
        config.alpn_protocols = [HTTP_2, b"http/1.1", b"http/1.0"].map(Vec::from).into();
        config.ignore_client_order = true;
        // A ticket holds its whole session, so a flood of handshakes leaves nothing in our memory.
        config.ticketer = ring::Ticketer::new()?;
        config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        config.send_tls13_tickets = 1;
        let (budgets, challenges) = Default::default();
        Ok(Self { acceptor: Arc::new(config).into(), budgets, certificates, challenges })
    }

    /// Each comes with its names, in lower case. Of two for one name the earlier is used, and the first for any other name.
    pub fn set_certificates(&self, certificates: Vec<(Vec<String>, Arc<CertifiedKey>)>) {
        self.certificates.set(certificates);
    }

    pub fn set_challenge(&self, name: &str, answer: &str) {
        self.challenges.lock().insert(name.into(), answer.into());
    }

    pub(crate) fn answer_to(&self, token: &str) -> Option<String> {
        let is_for_token = |answer: &&String| answer.split_once('.').is_some_and(|(own, _)| own == token);
        self.challenges.lock().values().find(is_for_token).cloned()
    }
}

/// The cryptography that the whole program uses.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds minutes sooner than the alternative")]
pub fn provider() -> Arc<CryptoProvider> {
    // Nearly every peer begins with X25519, and to prefer another would cost a round trip.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    Arc::new(CryptoProvider { kx_groups, ..ring::default_provider() })
}
