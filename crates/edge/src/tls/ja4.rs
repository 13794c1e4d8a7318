//! JA4, FoxIO's fingerprint of a ClientHello: <https://github.com/FoxIO-LLC/ja4/blob/main/technical_details/JA4.md>.

use std::io::Write;

use botbuster_logs::ja4::{LENGTH, is_ja4};
use sha2::{Digest, Sha256};
use tls_parser::{TlsClientHelloContents, TlsExtension, parse_tls_client_hello_extension, parse_tls_extension_unknown};

const SERVER_NAME: u16 = 0x0000;
const SIGNATURE_ALGORITHMS: u16 = 0x000d;
const ALPN: u16 = 0x0010;
const SUPPORTED_VERSIONS: u16 = 0x002b;
const HEX_DIGITS: &[u8; 16] = b"0123456789abcdef";

/// Such as `t13d1516h2_8daaf6152771_e5627efa2ab1`: a summary, a hash of the ciphers, and a hash of the extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ja4([u8; LENGTH]);

impl Ja4 {
    pub(super) fn of(hello: &TlsClientHelloContents<'_>) -> Self {
        let mut ciphers = without_grease(hello.ciphers.iter().map(|cipher| cipher.0));
        let (mut extensions, mut signatures, mut version, mut protocol) =
            (Vec::new(), Vec::new(), hello.version.0, *b"00");
        let mut unread = hello.ext.unwrap_or_default();
        // Only three are looked into, so that no other can stop the reading by being unusual.
        while let Ok((rest, TlsExtension::Unknown(kind, _))) = parse_tls_extension_unknown(unread) {
            extensions.push(kind.0);
            let is_telling = matches!(kind.0, SIGNATURE_ALGORITHMS | ALPN | SUPPORTED_VERSIONS);
            match is_telling.then(|| parse_tls_client_hello_extension(unread)) {
                Some(Ok((_, TlsExtension::SignatureAlgorithms(all)))) => signatures = without_grease(all),
                Some(Ok((_, TlsExtension::ALPN(all)))) => protocol = ends_of(all.first().copied().unwrap_or_default()),
                Some(Ok((_, TlsExtension::SupportedVersions(all)))) => {
                    version = without_grease(all.iter().map(|one| one.0)).into_iter().max().unwrap_or(version);
                }
                _ => {}
            }
            unread = rest;
        }
        let mut extensions = without_grease(extensions);
        let destination = if extensions.contains(&SERVER_NAME) { 'd' } else { 'i' };
        let [cipher_count, extension_count] = [&ciphers, &extensions].map(|list| list.len().min(99));
        extensions.retain(|kind| ![SERVER_NAME, ALPN].contains(kind));
        ciphers.sort_unstable();
        extensions.sort_unstable();

        let mut text = [0; LENGTH];
        let mut rest = &mut text[..];
        // Each part has a fixed length, so they fit.
        _ = write!(rest, "t{}{destination}{cipher_count:02}{extension_count:02}", version_code(version));
        for part in [&protocol[..], b"_", &hashed(&ciphers, &[]), b"_", &hashed(&extensions, &signatures)] {
            _ = rest.write_all(part);
        }
        Self(text)
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        text.try_into().ok().filter(|_| is_ja4(text)).map(Self)
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }

    /// The hash of its ciphers. A browser keeps those through years of releases, and when it resumes a session.
    pub(crate) fn ciphers(&self) -> [u8; 12] {
        std::array::from_fn(|place| self.0["t13d1516h2_".len() + place])
    }
}

/// Browsers add random values of the form 0x?a?a, so that servers stay open to unknown ones (RFC 8701).
fn without_grease(values: impl IntoIterator<Item = u16>) -> Vec<u16> {
    values.into_iter().filter(|value| value & 0x0f0f != 0x0a0a || value >> 8 != value & 0xff).collect()
}

fn version_code(version: u16) -> &'static str {
    match version {
        0x0304 => "13",
        0x0303 => "12",
        0x0302 => "11",
        0x0301 => "10",
        0x0300 => "s3",
        0x0002 => "s2",
        _ => "00",
    }
}

fn hex(byte: u8) -> [u8; 2] {
    [byte >> 4, byte & 0xf].map(|digit| HEX_DIGITS[usize::from(digit)])
}

fn ends_of(protocol: &[u8]) -> [u8; 2] {
    match protocol.first().zip(protocol.last()) {
        Some((&first, &last)) if first.is_ascii_alphanumeric() && last.is_ascii_alphanumeric() => [first, last],
        Some((&first, &last)) => [hex(first)[0], hex(last)[1]],
        None => *b"00",
    }
}

/// The start of the SHA-256 of two lists, written as `0005,000a_0403,0804`.
fn hashed(first: &[u16], second: &[u16]) -> [u8; 12] {
    if first.is_empty() {
        return [b'0'; 12];
    }
    let mut text = Vec::with_capacity(5 * (first.len() + second.len()));
    for list in [first, second] {
        for (place, value) in list.iter().enumerate() {
            text.push(if place == 0 { b'_' } else { b',' });
            text.extend(value.to_be_bytes().into_iter().flat_map(hex));
        }
    }
    let digest = Sha256::digest(&text[1..]);
    std::array::from_fn(|place| hex(digest[place / 2])[place % 2])
}
