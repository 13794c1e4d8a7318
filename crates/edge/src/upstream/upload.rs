//! A request's body. One of ordinary size is read before the application hears of the request, and any other is streamed.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming};
use hyper::header::{CONNECTION, CONTENT_LENGTH, EXPECT, HeaderValue, TRANSFER_ENCODING};
use hyper::http::request::Parts;
use hyper::{Request, StatusCode, Version};
use tokio::time::{Sleep, sleep, timeout};

use crate::http::{BoxError, HeadersExt, Response};
use crate::listen::{Connection, Phase};
use crate::pages::Failure;

/// A body of up to this many bytes is read first. That holds forms, most calls of an API, and a small picture.
const ORDINARY_BYTES: usize = 1 << 20;
/// One that has not come whole after this long is streamed. With no length it may be a stream, and gets less time.
const READING_TIME: Duration = Duration::from_secs(20);
const UNSIZED_READING_TIME: Duration = Duration::from_secs(1);
/// All bodies that have been read, and not yet sent, may have so many bytes. Past that, only a small one is read.
const ALL_BYTES: usize = 64 << 20;
const SMALL_BYTES: usize = 16 << 10;
/// The longest pause within a body.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(60);
/// An application that does not answer `Expect` gets the body after this long, as from any client.
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);
pub const BROKEN_BODY: Failure = Failure::BadRequest("The request's body is broken, or came too slowly.");

#[derive(Default)]
pub struct Upload {
    /// What has been read, and not yet sent.
    start: Bytes,
    /// `None` once all has been read.
    rest: Option<Box<Rest>>,
}

struct Rest {
    body: Incoming,
    connection: Arc<Connection>,
    /// Where the client sends nothing until it is told to: whether the application has asked for the body. hyper tells
    /// the client when the body is first polled.
    is_wanted: Option<Arc<AtomicBool>>,
    /// Runs while we wait, for the application's word or for the client.
    timer: Option<Pin<Box<Sleep>>>,
    may_end: Option<Pin<Box<dyn Future<Output = bool> + Send>>>,
    /// The last that was read, while `may_end` is awaited.
    last: Option<Option<Bytes>>,
}

/// Bytes that count against [`ALL_BYTES`] until they are dropped.
#[derive(Default)]
struct Buffered(Vec<u8>);

static BUFFERED: AtomicUsize = AtomicUsize::new(0);

impl Buffered {
    fn may_grow(&self) -> bool {
        self.0.len() <= SMALL_BYTES || BUFFERED.load(Ordering::Relaxed) < ALL_BYTES
    }

    fn add(&mut self, piece: &[u8]) {
        BUFFERED.fetch_add(piece.len(), Ordering::Relaxed);
        self.0.extend_from_slice(piece);
    }
}

impl AsRef<[u8]> for Buffered {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Buffered {
    fn drop(&mut self) {
        BUFFERED.fetch_sub(self.0.len(), Ordering::Relaxed);
    }
}

impl Upload {
    pub fn new(request: &Parts, body: Incoming, connection: &Arc<Connection>) -> Self {
        let rest = (!body.is_end_stream()).then(|| {
            let awaits_continue =
                request.version != Version::HTTP_10 && request.headers.has_item(EXPECT, "100-continue");
            Box::new(Rest {
                body,
                connection: connection.clone(),
                is_wanted: awaits_continue.then(Arc::default),
                timer: None,
                may_end: None,
                last: None,
            })
        });
        Self { start: Bytes::new(), rest }
    }

    pub fn is_whole(&self) -> bool {
        self.rest.is_none()
    }

    /// So a client that is slow to send a form holds no worker of the application. Of a request that will be refused, only
    /// a small body is read, so that its connection can carry another.
    pub async fn read_if_ordinary(&mut self, is_admitted: bool) -> Result<(), Failure> {
        let Some(rest) = self.rest.as_mut() else { return Ok(()) };
        let (most, length) = (if is_admitted { ORDINARY_BYTES } else { SMALL_BYTES }, rest.body.size_hint().exact());
        if length.is_some_and(|length| length > most as u64)
            || (rest.is_wanted.is_some() && !(is_admitted && length.is_some()))
        {
            return Ok(());
        }
        rest.is_wanted = None;
        let mut start = Buffered::default();
        let read = async {
            while start.0.len() <= most && start.may_grow() {
                let Some(piece) = poll_fn(|cx| rest.poll_data(cx)).await else { return Ok(true) };
                start.add(&piece.map_err(|_| BROKEN_BODY)?);
            }
            Ok(rest.body.is_end_stream())
        };
        let time = if is_admitted && length.is_some() { READING_TIME } else { UNSIZED_READING_TIME };
        let is_whole = Box::pin(timeout(time, read)).await.unwrap_or(Ok(false))?;
        rest.connection.enter(Phase::Responding);
        self.rest.take_if(|_| is_whole);
        self.start = Bytes::from_owner(start);
        Ok(())
    }

    /// What has been read of it.
    pub fn start(&self) -> &[u8] {
        &self.start
    }

    /// The end of a streamed body is held back until `may_end` says so. If it says no, the application never gets it.
    pub fn end_only_after(&mut self, may_end: impl Future<Output = bool> + Send + 'static) {
        if let Some(rest) = &mut self.rest {
            rest.may_end = Some(Box::pin(may_end));
        }
    }

    /// Gives up the body for `response`. If the client is still sending it, the connection can carry no other request.
    pub fn refuse(self, mut response: Response) -> Response {
        if !self.is_whole() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    /// Another of the same, if it is whole.
    pub fn try_clone(&self) -> Option<Self> {
        self.is_whole().then(|| Self { start: self.start.clone(), rest: None })
    }

    /// The request for the application, with its framing written anew.
    pub fn into_request(mut self, mut head: Parts) -> Request<Self> {
        let had_length = head.headers.contains_key(CONTENT_LENGTH);
        let unread = self.rest.as_ref().map_or(Some(0), |rest| rest.body.size_hint().exact());
        match unread.map(|unread| unread + self.start.len() as u64) {
            // Some applications insist on a length even for an empty form.
            Some(0) if !had_length && head.method.is_safe() => {}
            Some(length) => _ = head.headers.insert(CONTENT_LENGTH, length.into()),
            None => _ = head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
        }
        head.headers.remove(EXPECT);
        let is_wanted = self.rest.as_mut().and_then(|rest| rest.is_wanted.clone());
        let mut request = Request::from_parts(head, self);
        if let Some(is_wanted) = is_wanted {
            request.headers_mut().insert(EXPECT, HeaderValue::from_static("100-continue"));
            hyper::ext::on_informational(&mut request, move |response| {
                is_wanted.fetch_or(response.status() == StatusCode::CONTINUE, Ordering::Relaxed);
            });
        }
        request
    }
}

impl Rest {
    fn has_waited(&mut self, time: Duration, cx: &mut Context<'_>) -> bool {
        self.timer.get_or_insert_with(|| Box::pin(sleep(time))).as_mut().poll(cx).is_ready()
    }

    fn poll_to_send(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        if self.last.is_none() {
            match ready!(self.poll_data(cx)).transpose()? {
                Some(piece) if !self.body.is_end_stream() => return Poll::Ready(Some(Ok(piece))),
                last => self.last = Some(last),
            }
        }
        if let Some(may_end) = &mut self.may_end {
            let may_end = ready!(may_end.as_mut().poll(cx));
            self.may_end = None;
            if !may_end {
                return Poll::Ready(Some(Err("the application has no room".into())));
            }
        }
        Poll::Ready(self.last.replace(None).flatten().map(Ok))
    }

    /// Trailers end the body and are dropped, since an application may take them for headers that were never judged.
    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BoxError>>> {
        if let Some(is_wanted) = &self.is_wanted {
            // hyper polls the body after each read from the application, so the flag needs no waker.
            if !is_wanted.load(Ordering::Relaxed) && !self.has_waited(CONTINUE_TIMEOUT, cx) {
                return Poll::Pending;
            }
            (self.is_wanted, self.timer) = (None, None);
        }
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            if self.timer.is_none() {
                self.connection.enter(Phase::Upload);
            }
            let is_late = self.has_waited(PAUSE_TIMEOUT, cx);
            return if is_late {
                Poll::Ready(Some(Err("the client has paused for too long".into())))
            } else {
                Poll::Pending
            };
        };
        self.timer = None;
        self.connection.enter(Phase::Responding);
        Poll::Ready(
            frame.and_then(|frame| frame.map(|frame| frame.into_data().ok()).map_err(BoxError::from).transpose()),
        )
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let piece = match (std::mem::take(&mut self.start), &mut self.rest) {
            (start, _) if !start.is_empty() => Some(Ok(start)),
            (_, Some(rest)) => ready!(rest.poll_to_send(cx)),
            (_, None) => None,
        };
        Poll::Ready(piece.map(|piece| piece.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.start.is_empty() && self.is_whole()
    }
}
