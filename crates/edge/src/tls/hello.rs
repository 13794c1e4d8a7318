//! Finds the ClientHello in the first bytes of a connection, however they are split into packets and records.

use tls_parser::{TlsRecordType, parse_tls_handshake_client_hello, parse_tls_raw_record};

use super::Ja4;

/// A browser's has about 2 KB, with its post-quantum key.
const MAX_BYTES: usize = 16 << 10;
const CLIENT_HELLO: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hello {
    Unfinished,
    /// It is malformed or too long, or no TLS at all.
    Invalid,
    Whole(Ja4),
}

#[derive(Default)]
pub struct HelloReader {
    /// The bytes of the records that have been read, and what those held.
    used: usize,
    message: Vec<u8>,
}

impl HelloReader {
    /// Give it all that has come so far, each time that more has.
    pub fn read(&mut self, bytes: &[u8]) -> Hello {
        let within_limit = &bytes[..bytes.len().min(MAX_BYTES)];
        while let Some(unread @ &[kind, ..]) = within_limit.get(self.used..) {
            let record = match parse_tls_raw_record(unread) {
                _ if TlsRecordType(kind) != TlsRecordType::Handshake => return Hello::Invalid,
                Ok((rest, record)) => {
                    self.used = within_limit.len() - rest.len();
                    record
                }
                Err(error) if error.is_incomplete() => break,
                Err(_) => return Hello::Invalid,
            };
            self.message.extend_from_slice(record.data);
            let Some((&[kind, high, middle, low], body)) = self.message.split_first_chunk() else { continue };
            let Some(body) = body.get(..u32::from_be_bytes([0, high, middle, low]) as usize) else { continue };
            return match parse_tls_handshake_client_hello(body) {
                Ok((_, hello)) if kind == CLIENT_HELLO => Hello::Whole(Ja4::of(&hello)),
                _ => Hello::Invalid,
            };
        }
        if bytes.len() < MAX_BYTES { Hello::Unfinished } else { Hello::Invalid }
    }
}
