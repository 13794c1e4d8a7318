//! A client's socket, which tells its [`Connection`] when bytes come and when the client takes none.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connection::Connection;

const JOINED_BYTES: usize = 1460;

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Socket for T {}

pub struct Watched<S> {
    stream: S,
    connection: Arc<Connection>,
    /// Bytes that have been read before, and are read again first.
    start: Bytes,
}

impl<S> Watched<S> {
    pub fn new(stream: S, connection: Arc<Connection>) -> Self {
        Self { stream, connection, start: Bytes::new() }
    }

    pub fn after(self, start: Vec<u8>) -> Self {
        Self { start: start.into(), ..self }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if !self.start.is_empty() {
            let (now, later) = self.start.split_at(self.start.len().min(buffer.remaining()));
            buffer.put_slice(now);
            // An empty slice of it holds no memory.
            self.start = self.start.slice_ref(later);
            return Poll::Ready(Ok(()));
        }
        let before = buffer.filled().len();
        let poll = Pin::new(&mut self.stream).poll_read(cx, buffer);
        if poll.is_ready() {
            self.connection.note_read(buffer.filled().len() - before);
        }
        poll
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.connection.note_write(poll.is_pending());
        poll
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // The kernel has less to do for a plain write, which is worth a small copy.
        let (mut joined, length) = ([0; JOINED_BYTES], parts.iter().map(|part| part.len()).sum::<usize>());
        if length <= JOINED_BYTES {
            io::Write::write_vectored(&mut &mut joined[..], parts)?;
            return self.poll_write(cx, &joined[..length]);
        }
        let poll = Pin::new(&mut self.stream).poll_write_vectored(cx, parts);
        self.connection.note_write(poll.is_pending());
        poll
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
