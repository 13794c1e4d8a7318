//! Speaks HTTP/2 on one connection, through hyper.
//!
//! Each stream counts as a [`Connection`] of its own, until the last of its response has been written and the application
//! is done with it. So the caps, the shares and the time-outs of HTTP/1 hold for streams too.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use hyper::body::{Body as _, Frame, Incoming, SizeHint};
use hyper::header::{CONTENT_LENGTH, COOKIE, HeaderValue};
use hyper::rt::Executor;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper::{HeaderMap, Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::connection::Connection;
use super::connections::Connections;
use super::frames::Counted;
use super::service::Service;
use super::stream::Socket;
use crate::http::{Body, BoxError, HeadersExt, MAX_HEADERS, empty_response};

/// Open at once on one connection. RFC 9113 advises no fewer.
const MAX_STREAMS: usize = 100;
/// A banned client needs the ban's page, and its browser asks for an icon.
const BANNED_STREAMS: usize = 4;
/// Of a request, once unpacked. That is half of HTTP/1's limit, since a few bytes on the wire can unpack to all of it.
const MAX_HEADER_BYTES: u32 = 32 << 10;
/// What a client may send of bodies before we have read them. It allows an upload 5 MB a second at a round trip of 50 ms.
const STREAM_WINDOW_BYTES: u32 = 256 << 10;
const CONNECTION_WINDOW_BYTES: u32 = 2 * STREAM_WINDOW_BYTES;
/// What may wait of one response for its client.
const SEND_BUFFER_BYTES: usize = 64 << 10;

pub async fn serve<S: Service>(
    stream: impl Socket,
    connection: Arc<Connection>,
    all: Arc<Connections>,
    service: Arc<S>,
    is_banned: bool,
) {
    let most = if is_banned { BANNED_STREAMS } else { MAX_STREAMS.min(all.share() / 2) } as u32;
    let (tasks, late) = (StreamTasks::default(), AtomicU32::new(0));
    let respond = service_fn(|request| {
        // It has been told to open no more, and has had time to hear that.
        if connection.stopping.is_cancelled() && late.fetch_add(1, Ordering::Relaxed) > 2 * most {
            connection.close();
        }
        let stream = all.add_stream(&connection);
        tasks.0.lock().clone_from(&stream);
        // Boxed, since hyper moves it several times.
        Box::pin(respond(service.clone(), request, stream))
    });
    let mut builder = http2::Builder::new(tasks.clone());
    builder.max_concurrent_streams(most).max_pending_accept_reset_streams(most as usize);
    builder.initial_stream_window_size(STREAM_WINDOW_BYTES).initial_connection_window_size(CONNECTION_WINDOW_BYTES);
    builder.max_header_list_size(MAX_HEADER_BYTES).max_send_buf_size(SEND_BUFFER_BYTES);
    // A CDN passes on its clients' resets, and one of those clients must not get the others' connection closed.
    let has_budget = !service.is_for_many_clients(connection.peer_ip());
    let counted = Counted::new(stream, connection.clone(), all.clone(), has_budget);
    let mut http = pin!(builder.serve_connection(TokioIo::new(counted), respond));
    // An error is the client's own.
    tokio::select! {
        biased;
        _ = &mut http => {}
        () = connection.until_stopping() => {
            http.as_mut().graceful_shutdown();
            _ = http.await;
        }
    }
}

/// Runs each stream as the task of its [`Connection`]. hyper asks for that right after it has given us the stream's request.
#[derive(Clone, Default)]
struct StreamTasks(Arc<Mutex<Option<Arc<Connection>>>>);

impl<F: Future<Output = ()> + Send + 'static> Executor<F> for StreamTasks {
    fn execute(&self, task: F) {
        match self.0.lock().take() {
            Some(stream) => stream.spawn(&Handle::current(), task),
            None => _ = tokio::spawn(task),
        }
    }
}

/// `stream` is `None` if there was no room for it. The client may then send the request again.
async fn respond(
    service: Arc<impl Service>,
    mut request: Request<Incoming>,
    stream: Option<Arc<Connection>>,
) -> Result<hyper::Response<Sending>, h2::Error> {
    let stream = stream.ok_or(h2::Reason::REFUSED_STREAM)?;
    join_cookies(request.headers_mut());
    let is_head = request.method() == Method::HEAD;
    let mut response = match request.headers().len() {
        ..=MAX_HEADERS => service.respond(request, stream.clone()).await,
        _ => empty_response(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE),
    };
    // In HTTP/1, hyper does this.
    if is_head && let Some(length @ 1..) = std::mem::take(response.body_mut()).size_hint().exact() {
        response.headers_mut().entry(CONTENT_LENGTH).or_insert(length.into());
    }
    Ok(response.map(|body| Sending { body, next: Some(Unsent::new(&stream)), stream }))
}

/// HTTP/2 may send each cookie as a header of its own, and an application expects one (RFC 9113, section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    if headers.lines(COOKIE).nth(1).is_some()
        && let Ok(joined) = HeaderValue::try_from(Vec::from_iter(headers.lines(COOKIE)).join(&b"; "[..]))
    {
        headers.insert(COOKIE, joined);
    }
}

/// While one of these lives, its stream waits for the client. A client can hold a stream up with its socket wide open.
struct Unsent(Arc<Connection>);

impl Unsent {
    fn new(stream: &Arc<Connection>) -> Self {
        stream.note_unsent(1);
        Self(stream.clone())
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        self.0.note_unsent(-1);
    }
}

/// A response's body.
struct Sending {
    body: Body,
    stream: Arc<Connection>,
    /// hyper asks for the next piece only when the client has room. `None` while we wait for the application.
    next: Option<Unsent>,
}

/// h2 keeps a piece until the client has taken it, which may be long after the stream's task has ended.
struct Piece(Bytes, Unsent);

impl hyper::body::Body for Sending {
    type Data = Piece;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Piece>, BoxError>>> {
        let this = self.get_mut();
        let frame = Pin::new(&mut this.body).poll_frame(cx);
        this.next = frame.is_ready().then(|| this.next.take().unwrap_or_else(|| Unsent::new(&this.stream)));
        frame.map_ok(|frame| frame.map_data(|bytes| Piece(bytes, Unsent::new(&this.stream))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Buf for Piece {
    fn remaining(&self) -> usize {
        self.0.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.0
    }

    fn advance(&mut self, count: usize) {
        self.0.advance(count);
        if !self.0.is_empty() {
            self.1.0.note_unsent(0);
        }
    }
}
