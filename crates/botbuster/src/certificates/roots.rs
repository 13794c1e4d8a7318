//! The authorities that we trust when we are the client.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use botbuster_edge::tls::provider;
use botbuster_edge::upstream::Trust;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

/// The certificates in a file of PEM.
pub fn read(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = botbuster_logs::read_list(path).with_context(|| format!("cannot read {}", path.display()))?;
    let all = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    let all = all.with_context(|| format!("{} is damaged", path.display()))?;
    ensure!(!all.is_empty(), "{} has no certificate in PEM", path.display());
    Ok(all)
}

/// This machine's, which may include a company's own. A machine with none, such as our image, gets Mozilla's.
pub fn usual() -> TlsConfig {
    only(&rustls_native_certs::load_native_certs().certs)
}

pub(super) fn only(authorities: &[CertificateDer<'_>]) -> TlsConfig {
    let roots = match authorities {
        [] => RootCerts::WebPki,
        some => some.iter().map(|der| Certificate::from_der(der).to_owned()).into(),
    };
    TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(provider()).build()
}

/// Those in `file`, or else the [`usual`] ones.
pub fn for_applications(file: Option<&Path>) -> Result<Trust> {
    let mut trust = Trust { named: file.map(read).transpose()?.unwrap_or_default(), ..Trust::default() };
    let own = if file.is_some() { trust.named.clone() } else { rustls_native_certs::load_native_certs().certs };
    if own.is_empty() {
        trust.authorities.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    }
    trust.authorities.add_parsable_certificates(own);
    Ok(trust)
}
