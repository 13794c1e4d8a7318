//! A response's body on its way to the client. The application works until its end.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use botbuster_core::governor::Outcome;
use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::header::CONTENT_TYPE;
use hyper::http::response::Parts;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::pool::{Owner, Pool};
use super::replica::Link;
use crate::admission::{Permit, finish, outcome};
use crate::http::{BoxError, HeadersExt};
use crate::record::RequestRecord;

/// A client that has kept a response waiting for this long is slow, and the response's time says nothing of the application.
const SLOW_CLIENT: Duration = Duration::from_millis(100);
/// So much is read ahead of the client. A small response thus frees the application before the client takes any of it.
const READ_AHEAD_BYTES: usize = 64 << 10;

/// Where the connection goes after the response.
pub struct Reuse {
    pub pool: Arc<Pool>,
    pub owner: Option<Owner>,
}

pub struct Download {
    body: Incoming,
    /// `None` once the body has ended or failed.
    link: Option<Box<Link>>,
    reuse: Option<Reuse>,
    frames: VecDeque<Frame<Bytes>>,
    /// What broke the body. The client gets all that came before it first.
    error: Option<BoxError>,
    has_flushed: bool,
    pub is_event_stream: bool,
    status: u16,
    /// The permit moves to `timing` if the body does not come at once.
    permit: Option<Permit>,
    timing: Option<Arc<Mutex<Timing>>>,
    record: RequestRecord,
    began: Instant,
}

/// hyper does not poll a body while its client takes nothing. So a task of its own watches this, and gives the permit up.
struct Timing {
    permit: Option<Permit>,
    /// How long the client has kept the response waiting, and since when it does so now.
    waited: Duration,
    waiting_since: Option<Instant>,
}

impl Download {
    pub fn begin(
        head: &Parts,
        body: Incoming,
        link: Box<Link>,
        reuse: Option<Reuse>,
        mut permit: Option<Permit>,
        mut record: RequestRecord,
        began: Instant,
    ) -> Self {
        let is_event_stream = head.headers.last(CONTENT_TYPE).starts_with(b"text/event-stream");
        if is_event_stream {
            record.application_time = Some(began.elapsed());
            finish(&mut permit, Outcome::Unknown);
        }
        let mut download = Self {
            body,
            link: Some(link),
            reuse,
            frames: VecDeque::new(),
            error: None,
            has_flushed: false,
            is_event_stream,
            status: head.status.as_u16(),
            permit,
            timing: None,
            record,
            began,
        };
        // hyper polls the body next, and brings a real waker then.
        download.read_ahead(&mut Context::from_waker(Waker::noop()));
        if let Some(link) = &mut download.link {
            link.restart_timeout();
            if let permit @ Some(_) = download.permit.take() {
                let timing = Timing { permit, waited: Duration::ZERO, waiting_since: Some(Instant::now()) };
                tokio::spawn(watch_for_slow_client(Arc::downgrade(
                    download.timing.insert(Arc::new(Mutex::new(timing))),
                )));
            }
        }
        download
    }

    fn read_ahead(&mut self, cx: &mut Context<'_>) {
        let mut bytes = 0;
        while let Some(link) = &mut self.link {
            let frame = if self.body.is_end_stream() {
                Poll::Ready(None)
            } else if bytes < READ_AHEAD_BYTES {
                link.poll_frame(&mut self.body, cx)
            } else {
                return;
            };
            match frame {
                Poll::Ready(Some(Ok(frame))) => {
                    // Each frame takes room of its own, however few bytes it has.
                    bytes += frame.data_ref().map_or(0, Bytes::len) + size_of::<Frame<Bytes>>();
                    self.frames.push_back(frame);
                }
                Poll::Ready(Some(Err(error))) => self.fail(error.into()),
                Poll::Ready(None) => self.end(),
                Poll::Pending => return,
            }
        }
    }

    fn end(&mut self) {
        let time = *self.record.application_time.get_or_insert(self.began.elapsed());
        if let Some((link, Reuse { pool, owner })) = self.link.take().zip(self.reuse.take()) {
            pool.put(link, owner);
        }
        self.finish(outcome(self.status, time.as_secs_f64()));
    }

    fn fail(&mut self, error: BoxError) {
        (self.link, self.error) = (None, Some(error));
        self.finish(Outcome::Error);
    }

    fn finish(&mut self, outcome: Outcome) {
        finish(&mut self.permit.take().or_else(|| self.timing.take()?.lock().permit.take()), outcome);
    }

    fn note_client(&self, is_awaited: bool) {
        if let Some(mut timing) = self.timing.as_ref().map(|timing| timing.lock()) {
            let before = std::mem::replace(&mut timing.waiting_since, is_awaited.then(Instant::now));
            timing.waited += before.map_or(Duration::ZERO, |since| since.elapsed());
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        if this.frames.is_empty() {
            this.note_client(false);
            this.read_ahead(cx);
        }
        if let Some(frame) = this.frames.pop_front() {
            this.record.bytes += frame.data_ref().map_or(0, Bytes::len) as u64;
            if let Some(link) = &mut this.link {
                link.restart_timeout();
                this.note_client(true);
            }
            return Poll::Ready(Some(Ok(frame)));
        }
        if let Some(link) = &mut this.link {
            if this.is_event_stream || !link.has_timed_out(cx) {
                return Poll::Pending;
            }
            this.fail("the application has stalled".into());
        }
        // hyper drops what it has not yet written when a body fails, and writes it when a body is pending.
        if this.error.is_some() && !std::mem::replace(&mut this.has_flushed, true) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(this.error.take().map(Err))
    }

    fn is_end_stream(&self) -> bool {
        self.frames.is_empty() && self.link.is_none() && self.error.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let at_hand: usize = self.frames.iter().filter_map(Frame::data_ref).map(Bytes::len).sum();
        self.body.size_hint().exact().map_or_else(SizeHint::new, |unread| SizeHint::with_exact(unread + at_hand as u64))
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        self.finish(Outcome::Abandoned);
    }
}

async fn watch_for_slow_client(timing: Weak<Mutex<Timing>>) {
    loop {
        sleep(SLOW_CLIENT).await;
        let Some(timing) = timing.upgrade() else { return };
        let mut timing = timing.lock();
        if timing.waited + timing.waiting_since.map_or(Duration::ZERO, |since| since.elapsed()) >= SLOW_CLIENT {
            return finish(&mut timing.permit, Outcome::Abandoned);
        }
    }
}
