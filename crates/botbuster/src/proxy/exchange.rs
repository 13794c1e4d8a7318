//! One request's way to the application, and its answer's way back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes};
use botbuster_core::governor::Outcome;
use hyper::body::Incoming;
use hyper::http::request::Parts;
use hyper::upgrade::OnUpgrade;
use hyper::{Response, StatusCode, Version, header};
use hyper_util::rt::TokioIo;
use tokio::time::{sleep, timeout};

use super::download::Download;
use super::failure::Failure;
use super::head;
use super::outliving::Outliving;
use super::pool::{Connection, Pool};
use super::record::Record;
use super::upload::{Streamed, Upload, whole_request};
use crate::admission::{Place, finish};
use crate::serve::Activity;

/// For the head of an answer. Long polls take up to a few minutes.
const ANSWER_TIME: Duration = Duration::from_secs(300);

pub struct Exchange {
    pub pool: Arc<Pool>,
    pub place: Option<Place>,
    pub record: Record,
    pub activity: Arc<Activity>,
}

/// An answer's head, and its connection if that can be used again after the body.
type Answered = (Response<Incoming>, Option<Connection>);

impl Exchange {
    /// A client that hangs up drops this. The application works on, so the exchange then goes on without it.
    pub fn run(self, head: Parts, upload: Upload) -> impl Future<Output = Response<Body>> {
        Outliving::new(self.exchange(head, upload))
    }

    async fn exchange(mut self, mut head: Parts, upload: Upload) -> Response<Body> {
        let upgrade = head.extensions.remove::<OnUpgrade>().filter(|_| head.headers.contains_key(header::UPGRADE));
        let began = Instant::now();
        let answered = match upload {
            Upload::Whole(bytes) => {
                timeout(ANSWER_TIME, self.send_whole(head, bytes)).await.unwrap_or(Err(Failure::NoAnswer))
            }
            Upload::Streamed(upload) => {
                // Its time is the client's.
                finish(&mut self.place, Outcome::Abandoned);
                self.send_streamed(head, upload).await
            }
        };
        let (response, connection) = match answered {
            Ok(answered) => answered,
            Err(failure) => return self.fail(failure, began),
        };
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            return self.tunnel(response, upgrade, began);
        }
        let (mut head, body) = response.into_parts();
        head::remove_hop_by_hop(&mut head.headers);
        head.version = Version::HTTP_11;
        self.record.status = if self.activity.is_closed() { Record::HUNG_UP } else { head.status.as_u16() };
        if head.headers.get(header::CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
        {
            self.record.application_time = Some(began.elapsed());
            finish(&mut self.place, Outcome::Unknown);
        }
        let Self { pool, place, record, .. } = self;
        let download = Download { pool, connection, place, record, status: head.status, began };
        Response::from_parts(head, download.begin(body).await)
    }

    async fn send_whole(&self, head: Parts, bytes: Bytes) -> Result<Answered, Failure> {
        let kept = self.pool.kept().await;
        // The application may have closed a kept one just now. Only what does no harm twice is sent again after that.
        let again = (kept.is_some() && head.method.is_safe()).then(|| head.clone());
        let mut request = whole_request(head, bytes.clone());
        if let Some(mut connection) = kept {
            request = match connection.try_send_request(request).await {
                Ok(response) => return Ok((response, Some(connection))),
                Err(mut failed) => match (failed.take_message(), again) {
                    (Some(unsent), _) => unsent,
                    (None, Some(head)) if !failed.error().is_parse() => whole_request(head, bytes),
                    _ => return Err(Failure::BadAnswer),
                },
            };
        }
        let mut connection = self.pool.connect().await.ok_or(Failure::Unreachable)?;
        Ok((connection.send_request(request).await.map_err(|_| Failure::BadAnswer)?, Some(connection)))
    }

    /// On a connection of its own: it cannot be sent again, and the application may answer before it has read it all.
    async fn send_streamed(&self, head: Parts, upload: Streamed) -> Result<Answered, Failure> {
        let mut connection = self.pool.connect().await.ok_or(Failure::Unreachable)?;
        let (request, sending) = upload.request(head);
        let overdue = async {
            sending.closed().await;
            sleep(ANSWER_TIME).await;
        };
        tokio::select! {
            answer = connection.send_request(request) => match answer {
                Ok(response) => Ok((response, None)),
                Err(error) if error.is_user() => Err(Failure::BadRequest("The request's body is broken, or came too slowly.")),
                Err(_) => Err(Failure::BadAnswer),
            },
            () = overdue => Err(Failure::NoAnswer),
        }
    }

    fn fail(mut self, failure: Failure, began: Instant) -> Response<Body> {
        finish(&mut self.place, Outcome::Failed(began.elapsed().as_secs_f64()));
        self.record.answered(failure.response())
    }

    /// Bytes pass freely only now that the application has agreed to a WebSocket.
    fn tunnel(mut self, mut response: Response<Incoming>, client: Option<OnUpgrade>, began: Instant) -> Response<Body> {
        let Some(client) = client.filter(|_| head::names_websocket(response.headers())) else {
            return self.fail(Failure::BadAnswer, began);
        };
        if !self.activity.become_tunnel() {
            return self.record.answered(Failure::TooManyTunnels.response());
        }
        let application = hyper::upgrade::on(&mut response);
        tokio::spawn(async move {
            if let (Ok(client), Ok(application)) = tokio::join!(client, application) {
                _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(application)).await;
            }
        });
        head::remove_hop_by_hop(response.headers_mut());
        head::ask_for_websocket(response.headers_mut());
        self.record.application_time = Some(began.elapsed());
        self.record.answered(response.map(|_| Body::empty()))
    }
}
