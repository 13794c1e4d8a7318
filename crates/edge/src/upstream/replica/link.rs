//! One connection to an application.
//!
//! hyper's client expects a task of its own for each connection. Here the task that waits for the response drives the
//! connection as well, which saves two hand-overs between tasks for each request.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep, sleep};

use super::Busy;
use crate::http::{MAX_HEADER_BYTES, MAX_HEADERS};
use crate::pages::Failure;
use crate::upstream::address::Stream;
use crate::upstream::upload::{BROKEN_BODY, Upload};

/// How long the application may be silent, before its response or within it. Long polls take up to a few minutes.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(300);
const BUFFER_BYTES: usize = 128 << 10;

pub struct Link {
    sender: SendRequest<Upload>,
    /// Reads and writes the socket whenever it is polled. `None` once the connection has ended.
    driver: Option<Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>>,
    /// One timer that is put off again and again, which costs far less than a new one.
    silence: Pin<Box<Sleep>>,
    pub responses: u64,
    /// The name that it was verified for, if it has TLS.
    pub name: Option<ServerName<'static>>,
    /// `None` while it is idle.
    pub busy: Option<Busy>,
}

/// Polls `future` once. Only the driver can make it ready, and it is polled after the driver, so it needs no waker.
fn poll_once<T>(future: impl Future<Output = T>) -> Poll<T> {
    // Tokio may make a busy task yield by way of its waker, which would be lost here.
    pin!(unconstrained(future)).poll(&mut Context::from_waker(Waker::noop()))
}

impl Link {
    pub async fn new(stream: Box<dyn Stream>) -> io::Result<Box<Self>> {
        let mut builder = Builder::new();
        builder.preserve_header_case(true).title_case_headers(true);
        builder.max_headers(MAX_HEADERS).max_header_size(MAX_HEADER_BYTES).max_buf_size(BUFFER_BYTES);
        // Applications write headers that the standard forbids, and browsers take them. Each is written anew or dropped.
        builder.ignore_invalid_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
        builder.allow_obsolete_multiline_headers_in_responses(true);
        let (sender, driver) =
            builder.handshake(TokioIo::new(ReadsToTheEnd(stream))).await.map_err(io::Error::other)?;
        let (driver, silence) = (Box::pin(driver.with_upgrades()), Box::pin(sleep(SILENCE_TIMEOUT)));
        Ok(Box::new(Self { sender, driver: Some(driver), silence, responses: 0, name: None, busy: None }))
    }

    pub fn drive(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // An error also reaches whoever waits for the response or its body.
        self.driver.take_if(|driver| driver.as_mut().poll(cx).is_ready());
        if self.driver.is_none() { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Whether the application has neither closed it, nor sent more than its last response. That would reach another client.
    pub fn is_idle(&mut self) -> bool {
        poll_once(poll_fn(|cx| self.drive(cx))).is_pending() && self.sender.is_ready()
    }

    pub fn restart_timeout(&mut self) {
        self.silence.as_mut().reset(Instant::now() + SILENCE_TIMEOUT);
    }

    pub fn has_timed_out(&mut self, cx: &mut Context<'_>) -> bool {
        self.silence.as_mut().poll(cx).is_ready()
    }

    /// Sends `request`, and waits for the headers of its response.
    pub async fn send(&mut self, request: Request<Upload>) -> Result<Response<Incoming>, Failure> {
        let is_streamed = !request.body().is_whole();
        let mut response = pin!(self.sender.send_request(request));
        self.restart_timeout();
        poll_fn(|cx| {
            _ = self.drive(cx);
            if let Poll::Ready(response) = poll_once(&mut response) {
                self.responses += 1;
                let is_upload_broken = |error: &hyper::Error| error.is_user() && !error.is_body_write_aborted();
                return Poll::Ready(
                    response.map_err(|error| if is_upload_broken(&error) { BROKEN_BODY } else { Failure::BadResponse }),
                );
            }
            if self.has_timed_out(cx) {
                return Poll::Ready(Err(Failure::Timeout));
            }
            // We were woken because the upload has moved on, and its time is not the application's.
            if is_streamed {
                self.restart_timeout();
            }
            Poll::Pending
        })
        .await
    }

    /// The next piece of `body`, which must be that of its last response.
    pub fn poll_frame(
        &mut self,
        body: &mut Incoming,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let mut next = || poll_once(poll_fn(|cx| Pin::new(&mut *body).poll_frame(cx)));
        match next() {
            Poll::Pending => {
                _ = self.drive(cx);
                next()
            }
            ready => ready,
        }
    }
}

/// An application that refuses a body may respond and close while that is still being sent. So a failed write is passed
/// over, and reading then brings either the response or the error.
struct ReadsToTheEnd(Box<dyn Stream>);

impl AsyncRead for ReadsToTheEnd {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        // Many servers close without ending their TLS first. hyper still knows a body that lacks its length.
        let is_end = |error: &io::Error| error.kind() == io::ErrorKind::UnexpectedEof;
        Pin::new(&mut self.0)
            .poll_read(cx, buffer)
            .map(|read| read.or_else(|error| if is_end(&error) { Ok(()) } else { Err(error) }))
    }
}

impl AsyncWrite for ReadsToTheEnd {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes).map(|written| written.or(Ok(bytes.len())))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let all = || parts.iter().map(|part| part.len()).sum();
        // The kernel has less to do for a plain write, and most requests are one part.
        match parts {
            [only] => self.poll_write(cx, only),
            _ => Pin::new(&mut self.0).poll_write_vectored(cx, parts).map(|written| written.or_else(|_| Ok(all()))),
        }
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx).map(|_| Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
