//! A batch of requests in a NATS message: one byte of version, then zstd over postcard.

use std::net::IpAddr;

use anyhow::{Result, bail};
use botbuster_logs::{Batch, Peer, Request};
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;
/// A batch is closed at this size, well under the 1 MiB that NATS allows by default.
pub const FULL: usize = 500_000;
const MAX_UNPACKED: usize = 4 << 20;
const MAX_TARGET: usize = 8192;
const MAX_TEXT: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub shipper: u64,
    /// Counts the shipper's batches, so that one that is sent again can be known.
    pub number: u64,
    /// The shipper had nothing more to send, so this ends at the present by its server's clock.
    pub is_current: bool,
    /// These lines were written before the shipper first saw their log.
    pub is_past: bool,
}

#[derive(Serialize, Deserialize)]
struct Line<'a> {
    micros: i64,
    address: Option<IpAddr>,
    name: &'a str,
    status: u16,
    /// Method, target, host and agent.
    #[serde(borrow)]
    texts: [&'a serde_bytes::Bytes; 4],
}

/// Adds `request` to the body of a batch.
pub fn append(body: &mut Vec<u8>, request: &Request<'_>) -> Result<()> {
    let (address, name) = match request.client {
        Peer::Address(address) => (Some(address), ""),
        Peer::Name(name) => (None, name),
    };
    let texts =
        [(request.method, MAX_TEXT), (request.target, MAX_TARGET), (request.host, MAX_TEXT), (request.agent, MAX_TEXT)];
    let texts = texts.map(|(text, most)| serde_bytes::Bytes::new(&text[..text.len().min(most)]));
    postcard::to_io(&Line { micros: request.micros, address, name, status: request.status, texts }, body)?;
    Ok(())
}

pub fn seal(head: Head, body: &[u8]) -> Result<Vec<u8>> {
    Ok([vec![VERSION], zstd::bulk::compress(&[&postcard::to_stdvec(&head)?, body].concat(), 1)?].concat())
}

pub fn open(message: &[u8]) -> Result<(Head, Batch)> {
    let bytes = match message.split_first() {
        Some((&VERSION, packed)) => zstd::bulk::decompress(packed, MAX_UNPACKED)?,
        other => bail!(
            "it has version {}: upgrade the workers before the shippers",
            other.map_or(0, |(version, _)| *version)
        ),
    };
    let ((head, mut rest), mut batch) = (postcard::take_from_bytes(&bytes)?, Batch::default());
    while !rest.is_empty() {
        let (Line { micros, address, name, status, texts }, after) = postcard::take_from_bytes(rest)?;
        let ([method, target, host, agent], client) =
            (texts.map(|text| &**text), address.map_or(Peer::Name(name), Peer::Address));
        batch.push(&Request { micros, client, method, target, host, agent, status, response_micros: None });
        rest = after;
    }
    Ok((head, batch))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A stream may still hold these after an upgrade.
    #[test]
    fn a_batch_of_version_1_opens() {
        let unpacked = b"\x07\x09\x01\x00\x80\x89\x7a\x01\x00\xcb\x00\x71\x07\x00\xc8\x01\x03GET\x02/a\x00\x01A";
        let (head, batch) = open(&[vec![1], zstd::bulk::compress(unpacked, 1).unwrap()].concat()).unwrap();
        let client = Peer::Address([203, 0, 113, 7].into());
        let request = Request {
            micros: 1_000_000,
            client,
            method: b"GET",
            target: b"/a",
            host: b"",
            agent: b"A",
            status: 200,
            response_micros: None,
        };
        assert_eq!((head, batch.get(0)), (Head { shipper: 7, number: 9, is_current: true, is_past: false }, request));
    }
}
