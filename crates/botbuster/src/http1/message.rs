//! The bytes of a request or an answer that is to be sent.

use std::cell::RefCell;
use std::io::{self, Write};

use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimePrinter;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::body::Framing;
use super::head::Wishes;

/// Enough for most heads, so that they are written without growing.
const HEAD_BYTES: usize = 1 << 10;

/// Whatever goes into its head must have been parsed as such a part, or be our own. So none holds a line end.
#[derive(Default)]
pub struct Message {
    bytes: Vec<u8>,
    sent: usize,
}

impl Message {
    pub fn request(method: &str, target: &str) -> Self {
        Self::beginning_with([method, " ", target, " HTTP/1.1\r\n"], 0)
    }

    /// `body_bytes` are at hand, and will be added.
    pub fn answer(status: u16, reason: &str, wishes: Wishes, body_bytes: usize) -> Self {
        let version = if wishes.is_http_10 { "HTTP/1.0 " } else { "HTTP/1.1 " };
        Self::beginning_with([version, itoa::Buffer::new().format(status), " ", reason, "\r\n"], body_bytes)
    }

    fn beginning_with<const N: usize>(parts: [&str; N], body_bytes: usize) -> Self {
        let mut bytes = Vec::with_capacity(HEAD_BYTES + body_bytes);
        parts.iter().for_each(|part| bytes.extend_from_slice(part.as_bytes()));
        Self { bytes, sent: 0 }
    }

    #[inline]
    pub fn add_header(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.bytes.extend_from_slice(name.as_bytes());
        self.bytes.extend_from_slice(b": ");
        self.bytes.extend_from_slice(value.as_ref());
        self.bytes.extend_from_slice(b"\r\n");
    }

    pub fn add_date(&mut self) {
        thread_local!(static LAST: RefCell<(i64, String)> = const { RefCell::new((0, String::new())) });
        let now = Timestamp::now();
        LAST.with_borrow_mut(|(second, text)| {
            if std::mem::replace(second, now.as_second()) != now.as_second() {
                *text = DateTimePrinter::new().timestamp_to_rfc9110_string(&now).unwrap_or_default();
            }
            self.add_header("Date", text);
        });
    }

    pub fn add_framing(&mut self, framing: Framing) {
        match framing {
            Framing::Length(length) => self.add_header("Content-Length", itoa::Buffer::new().format(length)),
            Framing::Chunked => self.add_header("Transfer-Encoding", "chunked"),
            Framing::UntilClose => {}
        }
    }

    /// Tells a client whether its connection stays open, unless its version says so.
    pub fn add_connection(&mut self, wishes: Wishes) {
        match (wishes.keeps_connection, wishes.is_http_10) {
            (false, _) => self.add_header("Connection", "close"),
            (true, true) => self.add_header("Connection", "keep-alive"),
            (true, false) => {}
        }
    }

    pub fn end_head(&mut self) {
        self.bytes.extend_from_slice(b"\r\n");
    }

    pub fn add_body(&mut self, piece: &[u8], framing: Framing) {
        // An empty chunk would end the body.
        if framing == Framing::Chunked && !piece.is_empty() {
            _ = write!(self.bytes, "{:x}\r\n", piece.len());
            self.bytes.extend_from_slice(piece);
            self.bytes.extend_from_slice(b"\r\n");
        } else {
            self.bytes.extend_from_slice(piece);
        }
    }

    pub fn end_body(&mut self, trailers: &[u8], framing: Framing) {
        if framing == Framing::Chunked {
            [b"0\r\n", trailers, b"\r\n"].iter().for_each(|part| self.bytes.extend_from_slice(part));
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Sends what it holds. More of its body can then be added. If it is given up, the next call goes on from there.
    pub async fn send(&mut self, to: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        while self.sent < self.bytes.len() {
            match to.write(&self.bytes[self.sent..]).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => self.sent += count,
            }
        }
        self.bytes.clear();
        self.sent = 0;
        Ok(())
    }
}
