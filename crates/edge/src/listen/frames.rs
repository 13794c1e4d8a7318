//! Counts what an HTTP/2 client sends that never becomes a request: unfinished headers, resets and pings.
//!
//! h2 reads the frames and says nothing of these, so this looks at the nine bytes that open each (RFC 9113, section 4.1).

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use botbuster_access::{Rate, TokenBucket};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connection::Connection;
use super::connections::Connections;
use crate::clock::seconds;

const PREFACE_BYTES: usize = 24;
const HEAD_BYTES: usize = 9;
const HEADERS: u8 = 0x1;
const RST_STREAM: u8 = 0x3;
const SETTINGS: u8 = 0x4;
const PING: u8 = 0x6;
const CONTINUATION: u8 = 0x9;
const END_HEADERS: u8 = 0x4;
/// Resets, pings and settings together. A browser resets all its streams when a page is left, and a map does as it is dragged.
const CONTROL_FRAMES: Rate = Rate { per_second: 50.0, burst: 400.0 };

#[derive(Default)]
struct Frames {
    head: [u8; HEAD_BYTES],
    /// How much has come of the next head, and how much is still to come before it.
    filled: usize,
    unread: usize,
    /// The bytes of a block of headers that has not ended, and whether the present frame ends it.
    header_bytes: usize,
    ends_headers: bool,
    /// Whether a block has ended since this was last cleared.
    has_ended_headers: bool,
}

impl Frames {
    /// Returns how many control frames begin in `bytes`.
    fn read(&mut self, mut bytes: &[u8]) -> usize {
        let mut control_frames = 0;
        while !bytes.is_empty() {
            let count = bytes.len().min(if self.unread > 0 { self.unread } else { HEAD_BYTES - self.filled });
            if self.unread > 0 {
                self.unread -= count;
                self.header_bytes += if self.header_bytes > 0 { count } else { 0 };
            } else {
                self.head[self.filled..][..count].copy_from_slice(&bytes[..count]);
                self.filled += count;
            }
            bytes = &bytes[count..];
            if self.filled == HEAD_BYTES {
                let [high, middle, low, kind, flags, ..] = self.head;
                (self.filled, self.unread) = (0, u32::from_be_bytes([0, high, middle, low]) as usize);
                control_frames += usize::from(matches!(kind, RST_STREAM | SETTINGS | PING));
                if matches!(kind, HEADERS | CONTINUATION) {
                    (self.header_bytes, self.ends_headers) = (self.header_bytes + HEAD_BYTES, flags & END_HEADERS > 0);
                }
            }
            if self.unread == 0 && self.ends_headers {
                (self.header_bytes, self.ends_headers, self.has_ended_headers) = (0, false, true);
            }
        }
        control_frames
    }
}

/// A stream of HTTP/2 that fails once its client has sent too many control frames.
pub struct Counted<S> {
    stream: S,
    connection: Arc<Connection>,
    all: Arc<Connections>,
    frames: Frames,
    budget: Option<TokenBucket>,
}

impl<S> Counted<S> {
    pub fn new(stream: S, connection: Arc<Connection>, all: Arc<Connections>, has_budget: bool) -> Self {
        let frames = Frames { unread: PREFACE_BYTES, ..Frames::default() };
        Self { stream, connection, all, frames, budget: has_budget.then(TokenBucket::default) }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Counted<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), buffer.filled().len());
        ready!(Pin::new(&mut this.stream).poll_read(cx, buffer))?;
        let was_unfinished = this.frames.header_bytes > 0;
        let control_frames = this.frames.read(&buffer.filled()[before..]);
        let has_ended = std::mem::take(&mut this.frames.has_ended_headers);
        if was_unfinished || this.frames.header_bytes > 0 {
            this.connection.note_unfinished_headers(this.frames.header_bytes, has_ended || !was_unfinished);
        }
        let is_spent = |budget: &mut TokenBucket| !budget.try_take(control_frames as f64, CONTROL_FRAMES, seconds());
        if control_frames > 0 && this.budget.as_mut().is_some_and(is_spent) {
            this.all.note_flood(false);
            buffer.set_filled(before);
            return Poll::Ready(Err(io::Error::other("too many resets, pings or settings")));
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Counted<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[test]
fn frames_are_counted_however_they_are_split() {
    let frame =
        |kind, flags, length: u8| [&[0, 0, length, kind, flags, 0, 0, 0, 1][..], &vec![PING; length.into()]].concat();
    let whole = [frame(SETTINGS, 0, 0), frame(HEADERS, 0, 5), frame(CONTINUATION, END_HEADERS, 0), frame(0, 0, 200)];
    let bytes = [whole.concat(), frame(RST_STREAM, 0, 4), frame(HEADERS, 0, 20), frame(CONTINUATION, 0, 30)].concat();
    for size in 1..=bytes.len() {
        let mut frames = Frames::default();
        let control_frames: usize = bytes.chunks(size).map(|piece| frames.read(piece)).sum();
        assert_eq!((control_frames, frames.header_bytes, frames.has_ended_headers), (2, 68, true), "{size}");
    }
}
