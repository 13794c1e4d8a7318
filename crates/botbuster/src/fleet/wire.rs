//! A batch of requests in a NATS message: one byte of version, then zstd over postcard.
//!
//! The requests' details follow in a skippable frame of zstd, how the gate handled them in another, and their fingerprints
//! in a third. A worker that knows nothing of a frame passes over it.

use std::net::IpAddr;

use anyhow::{Context, Result, anyhow, bail};
use botbuster_logs::handling::{Handling, Outcome};
use botbuster_logs::{Batch, Peer, Request};
use serde::{Deserialize, Serialize};

const VERSION: u8 = 1;
/// A batch is closed at this size, well under the 1 MiB that NATS allows by default.
const FULL: usize = 500_000;
const MAX_UNPACKED: usize = 4 << 20;
const MAX_TARGET: usize = 8192;
const MAX_TEXT: usize = 255;
/// Opens the frame with version 1 of the details. zstd has 16 such numbers, so another version can take the next.
const DETAILS_FRAME: [u8; 4] = 0x184D_2A50_u32.to_le_bytes();
/// Opens the frame with version 1 of the handling, which is one byte for each request.
const HANDLING_FRAME: [u8; 4] = 0x184D_2A58_u32.to_le_bytes();
/// Opens the frame with version 1 of the JA4 fingerprints, which is a line for each request. It is left out if all are empty.
const JA4_FRAME: [u8; 4] = 0x184D_2A54_u32.to_le_bytes();
/// In the handling's byte, the lowest three bits are 0 or else one more than the outcome's place in [`Outcome::ALL`].
const OUTCOME_BITS: u8 = 0b111;
const HAS_PASS: u8 = 1 << 3;
const MET_STRAIN: u8 = 1 << 4;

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

/// What a [`Line`] has no room for.
#[derive(Default, Serialize, Deserialize)]
struct Details<'a> {
    response_micros: Option<u32>,
    #[serde(with = "serde_bytes")]
    referer: &'a [u8],
    #[serde(with = "serde_bytes")]
    protocol: &'a [u8],
}

/// A batch that is being filled.
#[derive(Default)]
pub struct Body {
    lines: Vec<u8>,
    details: Vec<u8>,
    handling: Vec<u8>,
    fingerprints: Vec<u8>,
}

impl Body {
    pub fn is_full(&self) -> bool {
        self.lines.len() + self.details.len() + self.fingerprints.len() >= FULL
    }
}

/// Adds `request` to the body of a batch.
pub fn append(body: &mut Body, request: &Request<'_>) -> Result<()> {
    let (address, name) = match request.client {
        Peer::Address(address) => (Some(address), ""),
        Peer::Name(name) => (None, name),
    };
    let texts =
        [(request.method, MAX_TEXT), (request.target, MAX_TARGET), (request.host, MAX_TEXT), (request.agent, MAX_TEXT)];
    let texts = texts.map(|(text, most)| serde_bytes::Bytes::new(&text[..text.len().min(most)]));
    postcard::to_io(&Line { micros: request.micros, address, name, status: request.status, texts }, &mut body.lines)?;
    let [referer, protocol] = [request.referer, request.protocol].map(|text| &text[..text.len().min(MAX_TEXT)]);
    postcard::to_io(&Details { response_micros: request.response_micros, referer, protocol }, &mut body.details)?;
    body.fingerprints.extend(request.ja4.iter().chain(b"\n"));
    body.handling.push(request.handling.map_or(0, |Handling { outcome, has_pass, met_strain, .. }| {
        (outcome as u8 + 1) | (u8::from(has_pass) * HAS_PASS) | (u8::from(met_strain) * MET_STRAIN)
    }));
    Ok(())
}

fn handling_in(byte: u8) -> Option<Handling> {
    let &outcome = Outcome::ALL.get(usize::from(byte & OUTCOME_BITS).checked_sub(1)?)?;
    Some(Handling { has_pass: byte & HAS_PASS > 0, met_strain: byte & MET_STRAIN > 0, ..Handling::new(outcome) })
}

pub fn seal(head: Head, body: &Body) -> Result<Vec<u8>> {
    let lines = zstd::bulk::compress(&[&postcard::to_stdvec(&head)?[..], &body.lines].concat(), 1)?;
    let mut message = [&[VERSION][..], &lines].concat();
    let fingerprints = (body.fingerprints.len() > body.handling.len()).then_some((JA4_FRAME, &body.fingerprints));
    for (frame, bytes) in
        [(DETAILS_FRAME, &body.details), (HANDLING_FRAME, &body.handling)].into_iter().chain(fingerprints)
    {
        let packed = zstd::bulk::compress(bytes, 1)?;
        message.extend([&frame[..], &u32::try_from(packed.len())?.to_le_bytes(), &packed].concat());
    }
    Ok(message)
}

/// What the frame that opens with `wanted` holds, of those that follow the lines in `packed`. An older shipper sends none.
fn frame_in(packed: &[u8], wanted: [u8; 4]) -> Result<Vec<u8>> {
    let lines = zstd::zstd_safe::find_frame_compressed_size(packed).map_err(|_| anyhow!("it is damaged"))?;
    let mut rest = &packed[lines..];
    while let Some((&opening, after)) = rest.split_first_chunk() {
        let (&length, after) = after.split_first_chunk().context("it is cut short")?;
        let (frame, after) = after.split_at_checked(u32::from_le_bytes(length) as usize).context("it is cut short")?;
        if opening == wanted {
            return Ok(zstd::bulk::decompress(frame, MAX_UNPACKED)?);
        }
        rest = after;
    }
    Ok(Vec::new())
}

pub fn open(message: &[u8]) -> Result<(Head, Batch)> {
    let packed = match message.split_first() {
        Some((&VERSION, packed)) => packed,
        other => bail!(
            "it has version {}: upgrade the workers before the shippers",
            other.map_or(0, |(version, _)| *version)
        ),
    };
    let (bytes, details) = (zstd::bulk::decompress(packed, MAX_UNPACKED)?, frame_in(packed, DETAILS_FRAME)?);
    let mut handlings = frame_in(packed, HANDLING_FRAME)?.into_iter().map(handling_in);
    let ((head, mut rest), mut batch) = (postcard::take_from_bytes(&bytes)?, Batch::default());
    let (mut details, fingerprints) = (&details[..], frame_in(packed, JA4_FRAME)?);
    let mut fingerprints = fingerprints.split(|&byte| byte == b'\n');
    while !rest.is_empty() {
        let (Line { micros, address, name, status, texts }, after) = postcard::take_from_bytes(rest)?;
        let ([method, target, host, agent], client) =
            (texts.map(|text| &**text), address.map_or(Peer::Name(name), Peer::Address));
        let (Details { response_micros, referer, protocol }, later_details) =
            if details.is_empty() { Default::default() } else { postcard::take_from_bytes(details)? };
        let request = Request::new(micros, client, method, target);
        let (handling, ja4) = (handlings.next().flatten(), fingerprints.next().unwrap_or_default());
        batch.push(&Request { host, agent, status, response_micros, referer, protocol, ja4, handling, ..request });
        (rest, details) = (after, later_details);
    }
    Ok((head, batch))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINES: &[u8] = b"\x07\x09\x01\x00\x80\x89\x7a\x01\x00\xcb\x00\x71\x07\x00\xc8\x01\x03GET\x02/a\x00\x01A";
    const DETAILS: &[u8] = b"\x01\x05\x01R\x08HTTP/2.0";
    const HEAD: Head = Head { shipper: 7, number: 9, is_current: true, is_past: false };

    fn request() -> Request<'static> {
        let client = Peer::Address([203, 0, 113, 7].into());
        Request { agent: b"A", status: 200, ..Request::new(1_000_000, client, b"GET", b"/a") }
    }

    /// A stream may still hold these after an upgrade.
    #[test]
    fn a_batch_of_version_1_opens() {
        let (head, batch) = open(&[vec![1], zstd::bulk::compress(LINES, 1).unwrap()].concat()).unwrap();
        assert_eq!((head, batch.get(0)), (HEAD, request()));
    }

    #[test]
    fn details_of_version_1_arrive_and_an_older_worker_passes_over_them() {
        let detailed = Request { response_micros: Some(5), referer: b"R", protocol: b"HTTP/2.0", ..request() };
        let mut body = Body::default();
        append(&mut body, &detailed).unwrap();
        let message = seal(HEAD, &body).unwrap();
        assert_eq!(frame_in(&message[1..], DETAILS_FRAME).unwrap(), DETAILS);
        assert_eq!(open(&message).unwrap().1.get(0), detailed);
        // This is all that an older worker does to unpack it.
        assert_eq!(zstd::bulk::decompress(&message[1..], MAX_UNPACKED).unwrap(), LINES);
    }

    #[test]
    fn fingerprints_of_version_1_arrive_and_an_older_worker_passes_over_them() {
        let (with_tls, mut body) =
            (Request { ja4: b"t13d1516h2_8daaf6152771_e5627efa2ab1", ..request() }, Body::default());
        [request(), with_tls].iter().for_each(|request| append(&mut body, request).unwrap());
        let message = seal(HEAD, &body).unwrap();
        assert_eq!(frame_in(&message[1..], JA4_FRAME).unwrap(), b"\nt13d1516h2_8daaf6152771_e5627efa2ab1\n");
        assert_eq!(Vec::from_iter(open(&message).unwrap().1.iter()), [request(), with_tls]);
        let lines = zstd::zstd_safe::find_frame_compressed_size(&message[1..]).unwrap();
        assert_eq!(zstd::bulk::decompress(&message[1 + lines + 8..], MAX_UNPACKED).unwrap(), body.details);
    }

    #[test]
    fn handling_of_version_1_arrives_and_an_older_worker_passes_over_it() {
        let handling = Handling { has_pass: true, met_strain: true, ..Handling::new(Outcome::Refused) };
        let handled = Request { handling: Some(handling), ..request() };
        let mut body = Body::default();
        [request(), handled].iter().for_each(|request| append(&mut body, request).unwrap());
        let message = seal(HEAD, &body).unwrap();
        assert_eq!(frame_in(&message[1..], HANDLING_FRAME).unwrap(), [0, 0b11100]);
        assert_eq!(Vec::from_iter(open(&message).unwrap().1.iter()), [request(), handled]);
        // A worker that knows only the details unpacks all that follows their frame's length.
        let lines = zstd::zstd_safe::find_frame_compressed_size(&message[1..]).unwrap();
        assert_eq!(zstd::bulk::decompress(&message[1 + lines + 8..], MAX_UNPACKED).unwrap(), body.details);
    }
}
