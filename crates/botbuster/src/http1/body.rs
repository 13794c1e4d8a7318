//! Takes a body out of the bytes of a connection.

use std::io;

use bytes::{Bytes, BytesMut};

use super::headers::MAX_HEADERS;

/// A chunk's size with its extensions, or a trailer.
const MAX_LINE_BYTES: usize = 4 << 10;
const MAX_TRAILERS_BYTES: usize = 16 << 10;

/// How the end of a body is known.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

#[derive(Clone, Copy, PartialEq)]
enum Awaited {
    /// So many more bytes, of the body or of one chunk.
    Bytes(u64),
    AnyBytes,
    ChunkSize,
    ChunkEnd,
    Trailer,
    Nothing,
}

pub struct Body {
    pub framing: Framing,
    awaited: Awaited,
    /// Valid header lines, each with its line end.
    pub trailers: Vec<u8>,
}

fn broken() -> io::Error {
    io::ErrorKind::InvalidData.into()
}

impl Body {
    pub fn new(framing: Framing) -> Self {
        let awaited = match framing {
            Framing::Length(0) => Awaited::Nothing,
            Framing::Length(length) => Awaited::Bytes(length),
            Framing::Chunked => Awaited::ChunkSize,
            Framing::UntilClose => Awaited::AnyBytes,
        };
        Self { framing, awaited, trailers: Vec::new() }
    }

    pub fn has_ended(&self) -> bool {
        self.awaited == Awaited::Nothing
    }

    /// The connection has no more bytes. That is an error unless the body may end so.
    pub fn close(&mut self) -> io::Result<()> {
        if !matches!(self.awaited, Awaited::AnyBytes | Awaited::Nothing) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.awaited = Awaited::Nothing;
        Ok(())
    }

    /// Its next bytes, of which there is at least one. `None` if it has ended, or if more must be received first.
    pub fn take(&mut self, received: &mut BytesMut) -> io::Result<Option<Bytes>> {
        while !received.is_empty() {
            match self.awaited {
                Awaited::Nothing => break,
                Awaited::AnyBytes => return Ok(Some(received.split().freeze())),
                Awaited::Bytes(left) => {
                    let taken = left.min(received.len() as u64);
                    self.awaited = match (left - taken, self.framing) {
                        (0, Framing::Chunked) => Awaited::ChunkEnd,
                        (0, _) => Awaited::Nothing,
                        (left, _) => Awaited::Bytes(left),
                    };
                    return Ok(Some(received.split_to(taken as usize).freeze()));
                }
                Awaited::ChunkSize | Awaited::ChunkEnd | Awaited::Trailer => match take_line(received)? {
                    Some(line) => self.awaited = self.read_line(&line)?,
                    None => break,
                },
            }
        }
        Ok(None)
    }

    /// Returns what comes after it.
    fn read_line(&mut self, line: &[u8]) -> io::Result<Awaited> {
        match (self.awaited, line) {
            (Awaited::ChunkEnd, b"\r\n") => Ok(Awaited::ChunkSize),
            // httparse takes a missing size for zero.
            (Awaited::ChunkSize, [first, ..]) if first.is_ascii_hexdigit() => match httparse::parse_chunk_size(line) {
                Ok(httparse::Status::Complete((_, 0))) => Ok(Awaited::Trailer),
                Ok(httparse::Status::Complete((_, size))) => Ok(Awaited::Bytes(size)),
                _ => Err(broken()),
            },
            (Awaited::Trailer, b"\r\n") => {
                let section = [&self.trailers, line].concat();
                httparse::parse_headers(&section, &mut [httparse::EMPTY_HEADER; MAX_HEADERS]).map_err(|_| broken())?;
                Ok(Awaited::Nothing)
            }
            (Awaited::Trailer, _) if self.trailers.len() + line.len() <= MAX_TRAILERS_BYTES => {
                self.trailers.extend(line);
                Ok(Awaited::Trailer)
            }
            _ => Err(broken()),
        }
    }
}

/// Servers differ on whether a bare line feed ends such a line, and requests are smuggled by that. So it is an error.
fn take_line(received: &mut BytesMut) -> io::Result<Option<BytesMut>> {
    match received.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n') {
        Some(end) if received[..end].ends_with(b"\r") => Ok(Some(received.split_to(end + 1))),
        None if received.len() < MAX_LINE_BYTES => Ok(None),
        _ => Err(broken()),
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::super::Message;
    use super::*;

    /// The body and what follows it, when `wire` arrives `step` bytes at a time. `None` if it is broken or unfinished.
    fn read(framing: Framing, wire: &[u8], step: usize) -> Option<(Vec<u8>, Vec<u8>)> {
        let (mut body, mut received, mut content) = (Body::new(framing), BytesMut::new(), Vec::new());
        for part in wire.chunks(step) {
            received.extend_from_slice(part);
            while let Some(bytes) = body.take(&mut received).ok()? {
                content.extend(bytes);
            }
        }
        body.close().ok().map(|()| (content, received.into()))
    }

    #[test]
    fn what_is_framed_is_read_back_however_it_arrives() {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        for _ in 0..500 {
            let content: Vec<u8> =
                (0..random.random_range(0..600)).map(|_| b"0a\r\n;"[random.random_range(0..5)]).collect();
            for framing in [Framing::Chunked, Framing::Length(content.len() as u64)] {
                let mut message = Message::default();
                content.chunks(random.random_range(1..300)).for_each(|piece| message.add_body(piece, framing));
                message.end_body(b"A: b\r\n", framing);
                let wire = [message.bytes(), b"GET /"].concat();
                assert_eq!(read(framing, &wire, random.random_range(1..50)), Some((content.clone(), b"GET /".into())));
            }
        }
    }

    #[test]
    fn damage_gives_the_same_result_however_it_arrives() {
        let (mut random, mut broken) = (ChaCha8Rng::seed_from_u64(2), 0);
        for _ in 0..5000 {
            let mut wire = b"3;a=b\r\nabc\r\n0A\r\n0123456789\r\n0\r\nA: b\r\n\r\nGET".to_vec();
            let place = random.random_range(0..wire.len());
            wire[place] = b"0f\r\n; :\0"[random.random_range(0..8)];
            let whole = read(Framing::Chunked, &wire, wire.len());
            assert_eq!(read(Framing::Chunked, &wire, 1), whole);
            broken += u32::from(whole.is_none());
        }
        assert!((1000..4000).contains(&broken), "{broken}");
    }

    #[test]
    fn chunks_that_servers_read_differently_are_refused() {
        let long = format!("1;{}\r\na\r\n0\r\n\r\n", "x".repeat(MAX_LINE_BYTES));
        let many = format!("0\r\n{}\r\n", format!("A: {}\r\n", "b".repeat(1000)).repeat(17));
        let sizes =
            ["\r\n\r\n", ";a\r\n\r\n", "+1\r\na\r\n0\r\n\r\n", "0x0\r\n\r\n", "10000000000000000\r\n\r\n", &long];
        let ends =
            ["1\na\r\n0\r\n\r\n", "1;\nx\r\na\r\n0\r\n\r\n", "1\r\nab\r\n0\r\n\r\n", "1\r\na\n0\r\n\r\n", "0\r\n\n"];
        for wire in sizes.into_iter().chain(ends).chain(["0\r\nGET / HTTP/1.1\r\n\r\n", &many]) {
            assert_eq!(read(Framing::Chunked, wire.as_bytes(), 7), None, "{wire:.40?}");
        }
    }
}
