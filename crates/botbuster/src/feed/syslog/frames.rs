//! Cuts a TCP stream into messages.

use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::TcpStream;

use super::MAX_MESSAGE;
use crate::text::warn_once;

/// A longer number is no length, but may be a time that begins a bare line.
const MAX_LENGTH_DIGITS: usize = 9;
/// A binary protocol may have a line feed among its first bytes, but no log line is this short.
const MIN_OPENING: usize = 8;

/// A connection keeps to the framing of its first message.
#[derive(Clone, Copy, PartialEq)]
enum Framing {
    /// RFC 6587: a length and a message, or a message that begins with `<` and a line feed.
    Syslog,
    /// Lines with no header, as HAProxy's `format raw` sends.
    Bare,
}

pub struct Frames {
    stream: BufReader<TcpStream>,
    framing: Option<Framing>,
}

impl Frames {
    pub fn new(stream: TcpStream) -> Self {
        Self { stream: BufReader::new(stream), framing: None }
    }

    /// `None` ends the connection.
    pub async fn next(&mut self) -> Option<Vec<u8>> {
        let mut message = Vec::new();
        while message.len() < MAX_LENGTH_DIGITS && self.peek().await?.is_ascii_digit() {
            message.push(self.stream.read_u8().await.ok()?);
        }
        let next = self.peek().await?;
        if self.framing != Some(Framing::Bare) && matches!(message[..], [b'1'..=b'9', ..]) && next == b' ' {
            self.framing = Some(Framing::Syslog);
            self.stream.consume(1);
            return self.counted(str::from_utf8(&message).ok()?.parse().ok()?).await;
        }
        self.end_line(&mut message).await?;
        match (self.framing, &message[..]) {
            (Some(Framing::Bare), _) | (_, b"\n") => {}
            (_, [b'<', ..]) => self.framing = Some(Framing::Syslog),
            (None, line) if may_open_a_log(line) => self.framing = Some(Framing::Bare),
            _ => {
                warn_once("a connection to the syslog port did not speak syslog, and was closed".into());
                return None;
            }
        }
        Some(message)
    }

    async fn peek(&mut self) -> Option<u8> {
        self.stream.fill_buf().await.ok()?.first().copied()
    }

    async fn counted(&mut self, length: usize) -> Option<Vec<u8>> {
        let mut message = vec![0; length.min(MAX_MESSAGE)];
        self.stream.read_exact(&mut message).await.ok()?;
        let mut excess = (&mut self.stream).take((length - message.len()) as u64);
        tokio::io::copy(&mut excess, &mut tokio::io::sink()).await.ok()?;
        Some(message)
    }

    /// Reads to the end of the line, and keeps its beginning.
    async fn end_line(&mut self, line: &mut Vec<u8>) -> Option<()> {
        let (mut excess, mut piece) = (Vec::new(), line);
        while (&mut self.stream).take(MAX_MESSAGE as u64).read_until(b'\n', piece).await.ok()? > 0
            && !piece.ends_with(b"\n")
        {
            piece = &mut excess;
            piece.clear();
        }
        Some(())
    }
}

/// A web page can make a browser send forged lines here, but only after an HTTP method or the binary opening of TLS
/// or STUN. The line's end proves nothing, since a long URL pushes `HTTP/1.1` out of what is kept.
fn may_open_a_log(line: &[u8]) -> bool {
    let line = line.trim_ascii_end();
    let has_method = line.iter().find(|byte| !byte.is_ascii_uppercase()) == Some(&b' ');
    let is_text = line.iter().all(|&byte| byte == b'\t' || !byte.is_ascii_control());
    line.len() >= MIN_OPENING && is_text && !has_method
}
