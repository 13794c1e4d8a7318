//! The reverse proxy: the gate and the governor, in the path of each request.
//!
//! It needs nothing else to be working. The detector hears of its requests through the journal, and never holds one up.

mod access_log;
mod download;
mod exchange;
mod failure;
mod head;
mod outliving;
mod pool;
mod record;
mod routing;
mod upload;

use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};

use axum::body::Body;
use hyper::body::Incoming;
use hyper::{Request, Response};

use crate::admission::Governors;
use crate::feed::Journal;
use crate::gate::{Gate, Visit};
use crate::policy::target::bare_host;
use crate::serve::{Handler, Peer};
use access_log::AccessLog;
use exchange::Exchange;
use failure::Failure;
use head::{Destination, Sender};
pub use pool::Upstream;
use record::Record;
pub use routing::{Routing, Site, have_several_hosts};
use upload::Upload;

/// The most that a request's or an answer's head may take. nginx takes half of it.
pub const MAX_HEAD_BYTES: usize = 64 << 10;

pub struct Settings {
    pub sites: Vec<Site>,
    pub access_log: Option<PathBuf>,
    /// Let everything by, and only count.
    pub is_observing: bool,
}

pub struct Proxy {
    gate: Arc<Gate>,
    journal: Arc<Journal>,
    access_log: Arc<AccessLog>,
    routing: RwLock<Arc<Routing>>,
}

impl Proxy {
    /// It has no application until it is configured.
    pub fn new(gate: Arc<Gate>, journal: Arc<Journal>) -> Self {
        Self { gate, journal, access_log: AccessLog::start(), routing: RwLock::default() }
    }

    /// Needs a Tokio context. Requests that are under way end as they began.
    pub fn configure(&self, settings: Settings, governors: Option<&Governors>) {
        self.access_log.write_to(settings.access_log);
        let routing = Routing::new(settings.sites, settings.is_observing, governors);
        *self.routing.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(routing);
    }

    pub fn routing(&self) -> Arc<Routing> {
        self.routing.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn access_log_problem(&self) -> Option<String> {
        self.access_log.problem()
    }

    pub fn flush(&self) {
        self.access_log.flush();
    }
}

impl Handler for Proxy {
    async fn handle(self: Arc<Self>, request: Request<Incoming>, peer: Peer) -> Response<Body> {
        let ((head, body), settings, routing) = (request.into_parts(), self.gate.settings(), self.routing());
        let sender = Sender::of(&peer, &head.headers, &settings.trusted_proxies);
        let destination = Destination::of(&head);
        let mut record = Record::new(self.journal.clone(), &self.access_log, &head, &sender, destination.as_ref().ok());
        let destination = match destination {
            Ok(destination) => destination,
            Err(failure) => return record.answered(failure.response()),
        };
        let host = bare_host(destination.host_name().as_bytes());
        let Some(application) = routing.application(&host) else {
            return record.answered(Failure::UnknownHost.response());
        };
        if routing.has_several_hosts {
            record.host = host.to_vec();
        }
        let upload = match Upload::begin(body, &head.headers, &peer.activity).await {
            Ok(upload) => upload,
            Err(failure) => return record.answered(failure.response()),
        };
        let (method, target) = (head.method.as_str().as_bytes(), destination.target.as_str().as_bytes());
        let mut visit = Visit::new(sender.client, settings.ipv6_prefix, method, target, &head.headers);
        (visit.host, visit.protocol) = (Some(host), Some(head::protocol(head.version)));
        let judged = match routing.is_observing {
            true => Ok(self.gate.observe(&visit, application.governor.as_ref())),
            false => self.gate.judge(&visit, application.governor.as_ref(), f64::INFINITY).await,
        };
        let place = match judged {
            Ok(place) => place,
            Err(answer) => {
                upload.discard();
                return record.answered(self.gate.respond(&visit, answer));
            }
        };
        drop(visit);
        let exchange = Exchange { pool: application.pool.clone(), place, record, activity: peer.activity };
        exchange.run(head::for_application(head, destination, &sender), upload).await
    }
}
