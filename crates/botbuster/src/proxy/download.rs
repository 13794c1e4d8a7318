//! An answer's body on its way to the client. The application works until its end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes};
use botbuster_core::governor::Outcome;
use http_body_util::{BodyExt, StreamBody};
use hyper::StatusCode;
use hyper::body::{Body as _, Frame, Incoming};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::pool::{Connection, Pool};
use super::record::Record;
use crate::admission::{self, Place, finish};

/// An answer of up to this many bytes, which comes within this time, is sent in one piece.
const SMALL_BYTES: u64 = 64 << 10;
const SMALL_TIME: Duration = Duration::from_millis(20);
/// A client that has kept an answer waiting for this long is slow, and the answer's time says nothing of the application.
const SLOW_CLIENT: Duration = Duration::from_millis(100);

type Piece = hyper::Result<Frame<Bytes>>;

pub struct Download {
    pub pool: Arc<Pool>,
    /// If it can be used again afterwards.
    pub connection: Option<Connection>,
    pub place: Option<Place>,
    pub record: Record,
    pub status: StatusCode,
    pub began: Instant,
}

impl Download {
    pub async fn begin(mut self, mut body: Incoming) -> Body {
        let mut frames = Vec::new();
        if body.size_hint().exact().is_some_and(|length| length <= SMALL_BYTES) {
            let read_whole = async {
                while !body.is_end_stream()
                    && let Some(frame) = body.frame().await
                {
                    if frames.push_mut(frame).is_err() {
                        break;
                    }
                }
            };
            if timeout(SMALL_TIME, read_whole).await.is_ok() && frames.iter().all(Result::is_ok) {
                let mut parts: Vec<Bytes> = frames.into_iter().flatten().flat_map(Frame::into_data).collect();
                let whole = if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() };
                self.record.bytes = whole.len() as u64;
                self.end();
                return whole.into();
            }
        }
        let (sender, mut receiver) = mpsc::channel(1);
        tokio::spawn(self.stream(frames, body, sender));
        Body::new(StreamBody::new(futures_util::stream::poll_fn(move |context| receiver.poll_recv(context))))
    }

    async fn stream(mut self, read: Vec<Piece>, mut body: Incoming, client: mpsc::Sender<Piece>) {
        let (mut read, mut waited) = (read.into_iter(), Duration::ZERO);
        loop {
            let frame = tokio::select! {
                biased;
                frame = async { if let Some(frame) = read.next() { Some(frame) } else { body.frame().await } } => frame,
                () = client.closed() => break,
            };
            let Some(frame) = frame else { return self.end() };
            let (is_broken, offered) = (frame.is_err(), Instant::now());
            self.record.bytes += frame.iter().filter_map(Frame::data_ref).map(|data| data.len() as u64).sum::<u64>();
            if is_broken {
                finish(&mut self.place, Outcome::Error);
            }
            let room = match timeout(SLOW_CLIENT.saturating_sub(waited), client.reserve()).await {
                Ok(room) => room,
                Err(_) => {
                    finish(&mut self.place, Outcome::Abandoned);
                    client.reserve().await
                }
            };
            waited += offered.elapsed();
            let Ok(room) = room else { break };
            room.send(frame);
            if is_broken {
                return;
            }
        }
        finish(&mut self.place, Outcome::Abandoned);
    }

    fn end(mut self) {
        self.connection.take().into_iter().for_each(|connection| self.pool.keep(connection));
        let time = *self.record.application_time.get_or_insert(self.began.elapsed());
        finish(&mut self.place, admission::outcome(self.status.as_u16(), time.as_secs_f64()));
    }
}
