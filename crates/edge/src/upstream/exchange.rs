//! One request that has been admitted, from its sending to the headers of its response.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use botbuster_core::governor::Outcome;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::header::CONNECTION;
use hyper::http::request::Parts;
use hyper::upgrade::OnUpgrade;
use hyper::{StatusCode, Version};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};

use super::download::{Download, Reuse};
use super::pool::{Owner, Pool};
use super::replica::Link;
use super::send::{CLOSE, SendError, Sent, send};
use super::upload::{BROKEN_BODY, Upload};
use super::{headers, tunnel};
use crate::admission::{Application, Handover, Permit, finish, outcome};
use crate::gate::Decided;
use crate::http::Response;
use crate::listen::{Connection, Phase};
use crate::pages::Failure;
use crate::record::RequestRecord;

/// How long the application's work is followed after its client has hung up.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(60);

/// What has come of sending a request.
pub enum Reply {
    Response(hyper::Response<Incoming>, Box<Link>),
    /// The application could not be reached, and has had none of the request. It can be sent again.
    Unsent(Box<(Parts, Upload)>),
    /// There was no room for the work on its upload, whose end the application has not had.
    Shed,
    Failed(Failure),
}

pub struct Exchange {
    pool: Arc<Pool>,
    connection: Arc<Connection>,
    permit: Option<Permit>,
    /// It has the permit while a streamed request is sent.
    handover: Option<Arc<Mutex<Handover>>>,
    pub record: RequestRecord,
    pub began: Instant,
    /// The client's side of a tunnel, if it has asked for one.
    upgrade: Option<OnUpgrade>,
    owner: Option<Owner>,
    may_reuse: bool,
    is_streamed: bool,
    is_http_10: bool,
}

impl Exchange {
    pub fn new(
        pool: Arc<Pool>,
        connection: Arc<Connection>,
        permit: Option<Permit>,
        mut record: RequestRecord,
    ) -> Self {
        record.is_forwarded = true;
        let (upgrade, owner, may_reuse, is_streamed) = Default::default();
        let is_http_10 = record.visit.text(botbuster_core::Trait::Protocol) == b"HTTP/1.0";
        Self {
            pool,
            connection,
            permit,
            handover: None,
            record,
            began: Instant::now(),
            upgrade,
            owner,
            may_reuse,
            is_streamed,
            is_http_10,
        }
    }

    /// Has the work that follows a streamed `upload` admitted by itself.
    pub fn admit_again_after(&mut self, upload: &mut Upload, application: &Arc<Application>, decided: Decided) {
        if let Some(request) = decided.for_governor(&self.record.visit) {
            upload.end_only_after(Handover::renew(
                self.handover.insert(Arc::default()).clone(),
                application.clone(),
                &request,
            ));
        }
    }

    fn take_permit_back(&mut self) {
        if let Some(permit) = self.handover.as_ref().and_then(|handover| handover.lock().permit.take()) {
            (self.began, self.permit) = (permit.began, Some(permit));
        }
    }

    /// With `patience`, it fails after that long, and the application's work is followed to its end by another task.
    pub async fn send(mut self, mut head: Parts, upload: Upload, patience: Option<Duration>) -> (Self, Reply) {
        self.is_streamed = !upload.is_whole();
        if let Some(handover) = &self.handover {
            handover.lock().permit = self.permit.take();
        }
        let protocol = headers::upgrade(&head.headers);
        self.upgrade = head.extensions.get::<OnUpgrade>().filter(|_| protocol.is_some()).cloned();
        self.owner = headers::signs_connection_in(&head.headers)
            .then_some((self.connection.socket_number(), self.record.visit.address));
        // An application may leave a body unread, above all a GET's, and then take it for the next client's request.
        // And some stop reading HTTP from a connection that has asked for another protocol.
        self.may_reuse =
            !self.is_streamed && self.upgrade.is_none() && (upload.is_end_stream() || !head.method.is_safe());
        headers::remove_hop_by_hop(&mut head.headers);
        if let Some(protocol) = protocol.filter(|_| self.upgrade.is_some()) {
            headers::add_upgrade(&mut head.headers, protocol);
        } else if !self.may_reuse && self.owner.is_none() {
            head.headers.insert(CONNECTION, CLOSE);
        }
        head.version = Version::HTTP_11;

        let sending = Box::pin(send(self.pool.clone(), head, upload, self.owner));
        let (mut exchange, sent) = Pending(Some((self, sending))).wait(patience).await;
        let reply = match sent {
            Err(_) if exchange.handover.as_ref().is_some_and(|handover| handover.lock().is_refused) => Reply::Shed,
            Ok((response, _)) if response.status().is_informational() && exchange.upgrade.is_none() => {
                Reply::Failed(Failure::BadResponse)
            }
            Ok((response, link)) => return (exchange, Reply::Response(response, link)),
            Err(SendError::Unsent(request)) => Reply::Unsent(request),
            Err(SendError::Failed(failure)) => Reply::Failed(failure),
        };
        // The application may be at work on a request whose client has broken it off.
        let is_broken_off = matches!(reply, Reply::Failed(BROKEN_BODY));
        let failed = Outcome::Failed(exchange.began.elapsed().as_secs_f64());
        finish(&mut exchange.permit, if is_broken_off { Outcome::Abandoned } else { failed });
        (exchange, reply)
    }

    /// The response for the client. The permit and the record go with its body, to the end.
    pub fn relay(mut self, response: hyper::Response<Incoming>, link: Box<Link>) -> Response {
        if let Some(client) = self.upgrade.take().filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) {
            self.record.application_time = Some(self.began.elapsed());
            let switched = tunnel::open(response, link, client, &self.connection);
            return self.record.responded(switched.unwrap_or_else(Failure::response));
        }
        let (mut head, body) = response.into_parts();
        // A connection that has signed in is that user's, and is closed. Halfway there, it waits for the next step.
        let is_signed_in = self.owner.is_some() && head.status != StatusCode::UNAUTHORIZED;
        let may_reuse = headers::clean_response(&mut head.headers) && self.may_reuse && !is_signed_in;
        let reuse = may_reuse.then_some(Reuse { pool: self.pool, owner: self.owner });
        (head.version, self.record.status) = (Version::HTTP_11, head.status.as_u16());
        let ends_by_closing = self.is_http_10 && body.size_hint().exact().is_none();
        // An application that refuses a streamed body seldom reads it, so the client may still be sending.
        if ends_by_closing || (self.is_streamed && head.status.as_u16() >= 400) {
            head.headers.insert(CONNECTION, CLOSE);
        }
        let download = Download::begin(&head, body, link, reuse, self.permit, self.record, self.began);
        if download.is_event_stream {
            self.connection.enter(Phase::Events);
        }
        Response::from_parts(head, download.boxed_unsync())
    }

    /// For a request that was not sent, and has been admitted anew.
    pub fn begin_again(&mut self, permit: Option<Permit>) {
        (self.permit, self.began) = (permit, Instant::now());
    }

    /// Ends it with a page of our own.
    pub fn respond_with(self, mut page: Response) -> Response {
        if self.is_streamed {
            page.headers_mut().insert(CONNECTION, CLOSE);
        }
        self.record.responded(page)
    }

    /// Ends it without relaying the response, whose `status` the governor is told.
    pub fn discard(mut self, status: StatusCode) -> RequestRecord {
        finish(&mut self.permit, outcome(status.as_u16(), self.began.elapsed().as_secs_f64()));
        self.record
    }
}

/// An exchange that waits for its response. hyper drops it when the client hangs up, and it then goes on by itself.
struct Pending<F: Future<Output = Sent> + Send + 'static>(Option<(Exchange, Pin<Box<F>>)>);

impl<F: Future<Output = Sent> + Send + 'static> Pending<F> {
    async fn wait(&mut self, patience: Option<Duration>) -> (Exchange, Sent) {
        let sending = self.0.as_mut().expect("it is waited for once").1.as_mut();
        let sent = match patience {
            Some(patience) => timeout(patience, sending).await.ok(),
            None => Some(sending.await),
        };
        let (mut exchange, sending) = self.0.take().expect("it is waited for once");
        exchange.take_permit_back();
        let sent = sent.unwrap_or_else(|| {
            tokio::spawn(follow(sending, exchange.permit.take(), None, exchange.began));
            Err(SendError::Failed(Failure::Timeout))
        });
        (exchange, sent)
    }
}

impl<F: Future<Output = Sent> + Send + 'static> Drop for Pending<F> {
    fn drop(&mut self) {
        // A future that has panicked must not be polled again.
        if let Some((mut exchange, sending)) = self.0.take().filter(|_| !std::thread::panicking())
            && let Ok(runtime) = Handle::try_current()
        {
            exchange.take_permit_back();
            exchange.connection.enter(Phase::Orphaned);
            runtime.spawn(async move {
                // It keeps counting against the listener's cap.
                let _connection = exchange.connection;
                follow(sending, exchange.permit, Some(exchange.record), exchange.began).await;
            });
        }
    }
}

/// The application works on for a request that nobody waits for, and that work must be counted.
async fn follow(
    sending: impl Future<Output = Sent>,
    mut permit: Option<Permit>,
    mut record: Option<RequestRecord>,
    began: Instant,
) {
    let ended = match timeout(ORPHAN_TIMEOUT, sending).await {
        Ok(Ok((response, _))) => {
            record.iter_mut().for_each(|record| record.application_time = Some(began.elapsed()));
            // A body of no known length may be still in the making.
            let is_made = response.body().size_hint().exact().is_some();
            if is_made {
                outcome(response.status().as_u16(), began.elapsed().as_secs_f64())
            } else {
                Outcome::Abandoned
            }
        }
        // It may be a long poll whose client has gone, and the application has not failed at that.
        Err(_) | Ok(Err(SendError::Failed(Failure::Timeout))) => Outcome::Unknown,
        Ok(Err(SendError::Failed(Failure::BadRequest(_)))) => Outcome::Abandoned,
        Ok(Err(_)) => Outcome::Failed(began.elapsed().as_secs_f64()),
    };
    finish(&mut permit, ended);
}
