//! One request that has been admitted, from its sending to the headers of its response.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use botbuster_core::governor::Outcome;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::{CONNECTION, CONTENT_LENGTH, HeaderValue, TRANSFER_ENCODING};
use hyper::http::request::Parts;
use hyper::upgrade::OnUpgrade;
use hyper::{StatusCode, Version};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};

use super::download::{Download, Reuse};
use super::link::Link;
use super::pool::{Owner, Pool};
use super::upload::{BROKEN_BODY, Upload};
use super::{headers, tunnel};
use crate::admission::{Permit, finish};
use crate::http::{HeadersExt, Response};
use crate::listen::{Connection, Phase};
use crate::pages::Failure;
use crate::record::RequestRecord;

/// How long the application's work is followed after its client has hung up.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(60);
const CLOSE: HeaderValue = HeaderValue::from_static("close");

type Sent = Result<(hyper::Response<Incoming>, Box<Link>), Failure>;

pub struct Exchange {
    pool: Arc<Pool>,
    connection: Arc<Connection>,
    permit: Option<Permit>,
    record: RequestRecord,
    began: Instant,
}

impl Exchange {
    pub fn new(pool: Arc<Pool>, connection: Arc<Connection>, permit: Option<Permit>, record: RequestRecord) -> Self {
        Self { pool, connection, permit, record, began: Instant::now() }
    }

    pub async fn forward(mut self, mut head: Parts, upload: Upload) -> Response {
        let (is_streamed, is_http_10) = (!upload.is_whole(), head.version == Version::HTTP_10);
        if is_streamed {
            // A slow upload says nothing about the application's load, so it gives no latency sample.
            finish(&mut self.permit, Outcome::Abandoned);
        }
        let client_upgrade = head.extensions.remove::<OnUpgrade>().zip(headers::upgrade(&head.headers));
        let owner =
            headers::signs_connection_in(&head.headers).then_some((self.connection.number, self.record.visit.address));
        // An application may leave a body unread, above all a GET's, and then take it for the next client's request.
        // And some stop reading HTTP from a connection that has asked for another protocol.
        let may_reuse = !is_streamed && client_upgrade.is_none() && (upload.is_end_stream() || !head.method.is_safe());
        headers::remove_hop_by_hop(&mut head.headers);
        if let Some((_, protocol)) = &client_upgrade {
            headers::add_upgrade(&mut head.headers, protocol.clone());
        } else if !may_reuse && owner.is_none() {
            head.headers.insert(CONNECTION, CLOSE);
        }
        head.version = Version::HTTP_11;

        let sending = Box::pin(send(self.pool.clone(), head, upload, owner));
        let (mut exchange, sent) = Pending(Some((self, sending))).wait().await;
        let mut response = match (sent.and_then(check_framing), client_upgrade) {
            (Ok((response, link)), Some((client, _))) if response.status() == StatusCode::SWITCHING_PROTOCOLS => {
                exchange.record.application_time = Some(exchange.began.elapsed());
                let switched = tunnel::open(response, link, client, &exchange.connection);
                return exchange.record.responded(switched.unwrap_or_else(Failure::response));
            }
            (Ok((response, _)), None) if response.status().is_informational() => exchange.fail(Failure::BadResponse),
            (Ok((response, link)), _) => {
                // A connection that has signed in is that user's, and is closed. Halfway there, it waits for the next step.
                let may_reuse = may_reuse && (owner.is_none() || response.status() == StatusCode::UNAUTHORIZED);
                exchange.relay(response, link, may_reuse, owner)
            }
            (Err(failure), _) => exchange.fail(failure),
        };
        let ends_by_closing = is_http_10 && response.body().size_hint().exact().is_none();
        // An application that refuses a streamed body seldom reads it, so the client may still be sending.
        if ends_by_closing || (is_streamed && response.status().as_u16() >= 400) {
            response.headers_mut().insert(CONNECTION, CLOSE);
        }
        response
    }

    fn relay(
        mut self,
        response: hyper::Response<Incoming>,
        link: Box<Link>,
        may_reuse: bool,
        owner: Option<Owner>,
    ) -> Response {
        let (mut head, body) = response.into_parts();
        // One that names both a length and chunks may have meant either, so nothing after it is believed.
        let is_ambiguous =
            head.headers.contains_key(TRANSFER_ENCODING) && head.headers.remove(CONTENT_LENGTH).is_some();
        let reuse = (may_reuse && !is_ambiguous).then_some(Reuse { pool: self.pool, owner });
        headers::remove_named_by_connection(&mut head.headers);
        headers::remove_hop_by_hop(&mut head.headers);
        (head.version, self.record.status) = (Version::HTTP_11, head.status.as_u16());
        let download = Download::begin(&head, body, link, reuse, self.permit, self.record, self.began);
        Response::from_parts(head, download.boxed_unsync())
    }

    fn fail(mut self, failure: Failure) -> Response {
        if failure != BROKEN_BODY {
            finish(&mut self.permit, Outcome::Failed(self.began.elapsed().as_secs_f64()));
        }
        self.record.responded(failure.response())
    }

    /// The application works on for a client that has left, and that work must be counted.
    async fn finish_without_client(mut self, sending: impl Future<Output = Sent>) {
        match timeout(ORPHAN_TIMEOUT, sending).await {
            Ok(Ok((response, link))) => {
                let (head, body) = response.into_parts();
                drop(Download::begin(&head, body, link, None, self.permit, self.record, self.began));
            }
            // It may be a long poll whose client has gone, and the application has not failed at that.
            Err(_) | Ok(Err(Failure::Timeout | Failure::BadRequest(_))) => {}
            Ok(Err(_)) => finish(&mut self.permit, Outcome::Failed(self.began.elapsed().as_secs_f64())),
        }
    }
}

/// A coding that we cannot undo would reach the client as if it were the body itself.
fn check_framing(sent: (hyper::Response<Incoming>, Box<Link>)) -> Sent {
    let is_known = |coding: &[u8]| coding.eq_ignore_ascii_case(b"chunked") || coding.eq_ignore_ascii_case(b"identity");
    let is_sound = sent.0.headers().items(TRANSFER_ENCODING).all(is_known);
    if is_sound { Ok(sent) } else { Err(Failure::BadResponse) }
}

async fn send(pool: Arc<Pool>, mut head: Parts, upload: Upload, owner: Option<Owner>) -> Sent {
    let signing_in = owner.and_then(|owner| pool.take_for(owner));
    if let Some(mut link) = signing_in {
        return Ok((link.send(upload.into_request(head)).await?, link));
    }
    // Some applications close after each response without saying so. A request that does harm twice cannot be sent
    // again after that, so it takes only a connection that has been reused before.
    let is_safe = head.method.is_safe();
    let idle = upload.try_clone().and_then(|copy| Some((pool.take()?, copy)));
    match idle {
        Some((mut link, copy)) if is_safe || link.responses > 1 => {
            match link.send(copy.into_request(head.clone())).await {
                Err(Failure::BadResponse) if is_safe => {}
                sent => return Ok((sent?, link)),
            }
        }
        // No other form could take this one's connection either, and in some servers an idle one holds a worker.
        _ if !is_safe && owner.is_none() => _ = head.headers.entry(CONNECTION).or_insert(CLOSE),
        _ => {}
    }
    let mut link = Box::pin(pool.connect()).await?;
    Ok((link.send(upload.into_request(head)).await?, link))
}

/// An exchange that waits for its response. hyper drops it when the client hangs up, and it then goes on by itself.
struct Pending<F: Future<Output = Sent> + Send + 'static>(Option<(Exchange, Pin<Box<F>>)>);

impl<F: Future<Output = Sent> + Send + 'static> Pending<F> {
    async fn wait(&mut self) -> (Exchange, Sent) {
        let sent = self.0.as_mut().expect("it is waited for once").1.as_mut().await;
        (self.0.take().expect("it is waited for once").0, sent)
    }
}

impl<F: Future<Output = Sent> + Send + 'static> Drop for Pending<F> {
    fn drop(&mut self) {
        // A future that has panicked must not be polled again.
        if let Some((exchange, sending)) = self.0.take().filter(|_| !std::thread::panicking())
            && let Ok(runtime) = Handle::try_current()
        {
            exchange.connection.enter(Phase::Orphaned);
            runtime.spawn(exchange.finish_without_client(sending));
        }
    }
}
