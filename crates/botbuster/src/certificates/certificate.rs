//! One certificate with its chain and its key, and when it is due.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use botbuster_edge::tls::provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use x509_parser::extensions::GeneralName;

/// A certificate is renewed when one part in so many of its life is left, as Let's Encrypt advises.
const RENEWAL_PART: i64 = 3;
/// Health tells of it when half of that time has gone by too, and at the earliest so many seconds before its end.
const WARNING_PART: i64 = 2 * RENEWAL_PART;
const LONGEST_WARNING_S: i64 = 15 * 86_400;

#[derive(Clone)]
pub struct Certificate {
    /// In lower case.
    pub names: Vec<String>,
    /// Seconds since 1970.
    pub begins: i64,
    pub expires: i64,
    pub key: Arc<CertifiedKey>,
    /// What it was read from, with its private key.
    pub pem: String,
}

impl Certificate {
    /// Both are PEM, and may be the same text.
    pub fn parse(chain: &str, key: &str) -> Result<Self> {
        let pem = if chain == key { chain.into() } else { format!("{}\n{chain}", key.trim_end()) };
        let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<Vec<_>, _>>();
        let chain = chain.map_err(|error| anyhow!("the certificate's PEM is damaged: {error}"))?;
        let first =
            chain.first().context("there is no certificate in PEM, which begins with -----BEGIN CERTIFICATE-----")?;
        let (_, parsed) = x509_parser::parse_x509_certificate(first).context("the certificate is damaged")?;
        let alternatives = parsed.subject_alternative_name().context("the certificate's names are damaged")?;
        let names = alternatives.iter().flat_map(|names| &names.value.general_names).filter_map(|name| match name {
            GeneralName::DNSName(name) => Some(name.to_ascii_lowercase()),
            _ => None,
        });
        let (names, validity) = (names.collect(), parsed.validity());
        let (begins, expires) = (validity.not_before.timestamp(), validity.not_after.timestamp());

        if key.contains("ENCRYPTED") {
            bail!("the key has a password. Take that off with `openssl pkey -in FILE -out NEW`");
        }
        let key =
            PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| anyhow!("there is no private key in PEM"))?;
        let key = CertifiedKey::from_der(chain, key, &provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                anyhow!("the key is not that of the certificate, which must stand first in its file")
            }
            rustls::Error::InvalidCertificate(why) => anyhow!("the certificate cannot be used: {why}"),
            _ => anyhow!("the key is not RSA of 2,048 to 4,096 bits, ECDSA on P-256 or P-384, or Ed25519"),
        })?;
        Ok(Self { names, begins, expires, key: Arc::new(key), pem })
    }

    pub fn life_s(&self) -> i64 {
        self.expires - self.begins
    }

    pub fn is_due(&self, now: i64) -> bool {
        now >= self.expires - self.life_s() / RENEWAL_PART
    }

    pub fn is_running_out(&self, now: i64) -> bool {
        now >= self.expires - (self.life_s() / WARNING_PART).min(LONGEST_WARNING_S)
    }

    pub fn is_later_than(&self, other: &Self) -> bool {
        (self.begins, self.expires) > (other.begins, other.expires)
    }

    /// For a message.
    pub fn name(&self) -> &str {
        self.names.first().map_or("this site", String::as_str)
    }
}
