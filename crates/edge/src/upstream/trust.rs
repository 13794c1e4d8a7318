//! Which certificates an application behind TLS may show.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio_rustls::TlsConnector;

use crate::tls::provider;

#[derive(Debug)]
pub struct Trust {
    pub authorities: RootCertStore,
    /// Those that the operator has named. An application may show one of them itself, as a self-signed one does.
    pub named: Vec<CertificateDer<'static>>,
}

impl Default for Trust {
    fn default() -> Self {
        Self { authorities: RootCertStore::empty(), named: Vec::new() }
    }
}

impl Trust {
    /// It takes a certificate for the name that a connection asks for, or for the application's `own`.
    pub(super) fn connector(self: &Arc<Self>, own: ServerName<'static>) -> Result<TlsConnector, Error> {
        let verifier = Verifier { trust: self.clone(), own, algorithms: provider().signature_verification_algorithms };
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let config = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth();
        Ok(Arc::new(config).into())
    }
}

/// rustls's own checks, but for the second name and the named certificates.
#[derive(Debug)]
struct Verifier {
    trust: Arc<Trust>,
    own: ServerName<'static>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(shown)?;
        if !self.trust.named.contains(shown) {
            let authorities = &self.trust.authorities;
            verify_server_cert_signed_by_trust_anchor(&parsed, authorities, chain, now, self.algorithms.all)?;
        }
        verify_server_name(&parsed, &self.own).or_else(|_| verify_server_name(&parsed, name))?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
