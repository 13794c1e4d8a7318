//! A request's body. A small one is read before the application hears of the request, and any other is streamed.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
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

/// A body is small if it comes whole within this many bytes and this time.
const SMALL_BYTES: usize = 64 << 10;
const SMALL_TIME: Duration = Duration::from_secs(1);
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
            })
        });
        Self { start: Bytes::new(), rest }
    }

    pub fn is_whole(&self) -> bool {
        self.rest.is_none()
    }

    /// So a client that is slow to send a form holds no worker of the application.
    pub async fn read_if_small(&mut self) -> Result<(), Failure> {
        let Some(rest) = self.rest.as_mut().filter(|rest| rest.is_wanted.is_none()) else { return Ok(()) };
        let mut start = Vec::new();
        let read = async {
            while start.len() <= SMALL_BYTES {
                let Some(piece) = poll_fn(|cx| rest.poll_data(cx)).await else { return Ok(true) };
                start.extend_from_slice(&piece.map_err(|_| BROKEN_BODY)?);
            }
            Ok(rest.body.is_end_stream())
        };
        let is_whole = Box::pin(timeout(SMALL_TIME, read)).await.unwrap_or(Ok(false))?;
        rest.connection.enter(Phase::Responding);
        self.rest.take_if(|_| is_whole);
        self.start = start.into();
        Ok(())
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
            (_, Some(rest)) => ready!(rest.poll_data(cx)),
            (_, None) => None,
        };
        Poll::Ready(piece.map(|piece| piece.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.start.is_empty() && self.is_whole()
    }
}
