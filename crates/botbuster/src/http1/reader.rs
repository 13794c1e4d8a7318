//! The receiving side of a connection. Any wait here can be given up, and no byte is lost.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::head::{self, HeadError};

/// One read takes at most this many bytes. It begins small, since most connections are idle, and doubles when it is filled.
const LEAST_ROOM: usize = 2 << 10;
const MOST_ROOM: usize = 64 << 10;

pub struct Reader<R> {
    pub stream: R,
    /// What has come, and has not been taken.
    pub received: BytesMut,
    room: usize,
    /// No head ends within this many of the received bytes.
    searched: usize,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    pub fn new(stream: R) -> Self {
        Self { stream, received: BytesMut::new(), room: LEAST_ROOM, searched: 0 }
    }

    /// Waits for more bytes. Returns `false` if the other side will send no more.
    pub async fn receive(&mut self) -> io::Result<bool> {
        if self.received.capacity() - self.received.len() < self.room / 2 {
            self.received.reserve(self.room);
        }
        let count = self.stream.read_buf(&mut self.received).await?;
        if count >= self.room / 2 && self.received.len() == self.received.capacity() {
            self.room = (2 * self.room).min(MOST_ROOM);
        }
        Ok(count > 0)
    }

    /// Gives back the memory that a large message took.
    pub fn shrink(&mut self) {
        if self.room > LEAST_ROOM && self.received.len() < LEAST_ROOM {
            (self.received, self.room) = (self.received[..].into(), LEAST_ROOM);
        }
    }

    /// The next head, with the empty line that ends it. `may_begin` is asked once of a head that has not come whole.
    pub async fn head(&mut self, may_begin: impl Fn(&[u8]) -> bool) -> Result<Bytes, HeadError> {
        loop {
            // Some clients send a line end after a body.
            let blank = self.received.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count();
            self.received.advance(blank);
            match end_of_head(&self.received, self.searched) {
                Some(end @ ..=head::MAX_BYTES) => {
                    self.searched = 0;
                    return Ok(self.received.split_to(end).freeze());
                }
                _ if self.received.len() >= head::MAX_BYTES => return Err(HeadError::TooLarge),
                _ if self.searched == 0 && !self.received.is_empty() && !may_begin(&self.received) => {
                    return Err(HeadError::Broken);
                }
                _ => self.searched = self.received.len(),
            }
            if !self.receive().await.unwrap_or(false) {
                return Err(if self.received.is_empty() { HeadError::Missing } else { HeadError::Broken });
            }
        }
    }

    /// Ends when the other side hangs up. It cannot tell that of one who has sent much ahead of its turn.
    pub async fn closed(&mut self) {
        while self.received.len() < LEAST_ROOM {
            if !self.receive().await.unwrap_or(false) {
                return;
            }
        }
        std::future::pending().await
    }
}

/// The place after the first empty line that ends past `searched`.
fn end_of_head(bytes: &[u8], searched: usize) -> Option<usize> {
    let mut ends = memchr::memchr_iter(b'\n', &bytes[searched..]).map(|place| searched + place + 1);
    ends.find(|&end| matches!(bytes[..end], [.., b'\n', b'\n'] | [.., b'\n', b'\r', b'\n']))
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::super::RequestHead;
    use super::*;

    /// The first head of `wire`, which arrives in two parts.
    fn first_head(wire: &[u8], cut: usize) -> Result<Bytes, HeadError> {
        Reader::new(AsyncReadExt::chain(&wire[..cut], &wire[cut..]))
            .head(RequestHead::may_begin_with)
            .now_or_never()
            .unwrap()
    }

    #[test]
    fn a_head_is_found_wherever_it_is_cut() {
        for head in ["GET / HTTP/1.1\r\nA: b\r\n\r\n", "GET / HTTP/1.1\nA: b\n\n", "GET / HTTP/1.0\r\n\r\n"] {
            let wire = format!("\r\n{head}\r\nGET /next HTTP/1.1\r\n\r\n");
            (0..wire.len()).for_each(|cut| assert_eq!(first_head(wire.as_bytes(), cut), Ok(head.into()), "{cut}"));
        }
    }

    #[test]
    fn a_head_that_is_missing_cut_short_or_endless_is_told_apart() {
        assert_eq!(first_head(b"\r\n", 1), Err(HeadError::Missing));
        assert_eq!(first_head(b"GET / HTTP/1.1\r\n", 1), Err(HeadError::Broken));
        let head = |bytes: usize| format!("GET /{} HTTP/1.0\r\n\r\n", "a".repeat(bytes - 18));
        assert_eq!(first_head(head(head::MAX_BYTES).as_bytes(), 9).map(|head| head.len()), Ok(head::MAX_BYTES));
        assert_eq!(first_head(head(head::MAX_BYTES + 1).as_bytes(), 9), Err(HeadError::TooLarge));
    }
}
