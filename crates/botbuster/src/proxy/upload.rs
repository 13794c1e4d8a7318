//! A request's body. A small one is read before the application hears of the request, and any other is streamed.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Request, StatusCode};
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::failure::Failure;
use crate::serve::{Activity, Phase};

/// A body is small if it comes whole within this many bytes and this time.
const SMALL_BYTES: usize = 64 << 10;
const SMALL_TIME: Duration = Duration::from_secs(1);
/// The longest pause within a body.
const PAUSE: Duration = Duration::from_secs(60);
/// An application that does not answer `Expect` gets the body after this long, as from any client.
const CONTINUE_TIME: Duration = Duration::from_secs(1);
/// The body of a refused request is read for this long, since a browser shows no answer until it has sent it all.
const DISCARD_TIME: Duration = Duration::from_secs(30);

pub enum Upload {
    Whole(Bytes),
    Streamed(Streamed),
}

pub struct Streamed {
    /// What has been read.
    start: Bytes,
    rest: Incoming,
    length: Option<u64>,
    /// The client sends nothing until it is told to, which reading the body does.
    awaits_continue: bool,
    activity: Arc<Activity>,
}

/// The next bytes of `body`, or `None` at its end.
async fn next_bytes(body: &mut Incoming, activity: &Activity) -> Option<io::Result<Bytes>> {
    activity.go(Phase::Answering, Phase::Upload);
    let frame = timeout(PAUSE, body.frame()).await;
    activity.go(Phase::Upload, Phase::Answering);
    match frame {
        Ok(frame) => {
            frame.map(|frame| frame.map(|frame| frame.into_data().unwrap_or_default()).map_err(io::Error::other))
        }
        Err(late) => Some(Err(late.into())),
    }
}

impl Upload {
    pub async fn begin(mut body: Incoming, headers: &HeaderMap, activity: &Arc<Activity>) -> Result<Self, Failure> {
        if body.is_end_stream() {
            return Ok(Self::Whole(Bytes::new()));
        }
        let awaits_continue =
            headers.get(header::EXPECT).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
        let (length, mut start) = (body.size_hint().exact(), Vec::new());
        let read_whole = async {
            while start.len() <= SMALL_BYTES && !awaits_continue {
                let Some(bytes) = next_bytes(&mut body, activity).await else { return Ok(true) };
                start.extend_from_slice(&bytes?);
            }
            io::Result::Ok(false)
        };
        let is_whole = timeout(SMALL_TIME, read_whole).await;
        activity.go(Phase::Upload, Phase::Answering);
        Ok(match is_whole {
            Ok(Ok(true)) => Self::Whole(start.into()),
            Ok(Err(_)) => return Err(Failure::BadRequest("The request's body is broken.")),
            _ => Self::Streamed(Streamed {
                start: start.into(),
                rest: body,
                length,
                awaits_continue,
                activity: activity.clone(),
            }),
        })
    }

    pub fn discard(self) {
        if let Self::Streamed(Streamed { mut rest, awaits_continue: false, .. }) = self {
            tokio::spawn(timeout(DISCARD_TIME, async move { while let Some(Ok(_)) = rest.frame().await {} }));
        }
    }
}

/// The request for a body that is at hand. It can be made again.
pub fn whole_request(mut head: Parts, bytes: Bytes) -> Request<Body> {
    head.headers.remove(header::EXPECT);
    if !bytes.is_empty() || head.headers.contains_key(header::CONTENT_LENGTH) || !head.method.is_safe() {
        head.headers.insert(header::CONTENT_LENGTH, bytes.len().into());
    }
    Request::from_parts(head, bytes.into())
}

impl Streamed {
    /// The request, and a channel that closes when its body has ended.
    pub fn request(self, mut head: Parts) -> (Request<Body>, watch::Sender<()>) {
        let Self { start, rest, length, awaits_continue, activity } = self;
        match length {
            Some(length) => head.headers.insert(header::CONTENT_LENGTH, length.into()),
            None => head.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
        };
        let (go_on, (ended, is_sending)) = (Arc::new(Notify::new()), watch::channel(()));
        let told = go_on.clone();
        let start = stream::once(async move {
            if awaits_continue {
                _ = timeout(CONTINUE_TIME, told.notified()).await;
            }
            Ok(start)
        });
        let rest = stream::unfold((rest, activity, is_sending), |(mut rest, activity, is_sending)| async {
            next_bytes(&mut rest, &activity).await.map(|bytes| (bytes, (rest, activity, is_sending)))
        });
        let mut request = Request::from_parts(head, Body::from_stream(start.chain(rest)));
        hyper::ext::on_informational(&mut request, move |answer| {
            if answer.status() == StatusCode::CONTINUE {
                go_on.notify_one();
            }
        });
        (request, ended)
    }
}
