//! The reverse proxy: the gate and the governor, in the path of each request.
//!
//! It needs nothing else to be working. The detector hears of its requests through the journal, and never holds one up.

mod access_log;
mod client;
mod download;
mod exchange;
mod failure;
mod head;
mod pool;
mod record;
mod routing;
mod tunnel;
mod upload;

use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::Instant;

use tokio::net::TcpStream;

use crate::admission::Governors;
use crate::feed::Journal;
use crate::gate::{Gate, Visit};
use crate::http1::{HeadError, RequestHead};
use crate::policy::target::bare_host;
use crate::serve::{Handler, Peer};
use access_log::AccessLog;
use client::{Client, Next};
use exchange::Exchange;
use failure::Failure;
use head::{Destination, Sender};
pub use pool::Upstream;
use record::Record;
pub use routing::{Routing, Site, have_several_hosts};
use upload::Upload;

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
    async fn converse(self: Arc<Self>, mut stream: TcpStream, peer: Peer) {
        let mut client = Client::new(&mut stream, &peer);
        loop {
            let bytes = client.next_head().await;
            let next = match bytes.as_deref().map_err(|&error| error).and_then(RequestHead::parse) {
                Ok(head) => self.handle(&head, &peer, &mut client).await,
                Err(HeadError::Missing) => Next::Close,
                Err(error) => client.reply(Failure::of_request(error).reply()).await,
            };
            if next == Next::Close {
                return Box::pin(client.close()).await;
            }
        }
    }
}

impl Proxy {
    async fn handle(&self, head: &RequestHead<'_>, peer: &Peer, client: &mut Client<'_>) -> Next {
        client.wishes = head.wishes();
        let (settings, routing) = (self.gate.settings(), self.routing());
        let (sender, destination) = (Sender::of(peer, &head.headers, &settings.trusted_proxies), Destination::of(head));
        let host = bare_host(destination.as_ref().map_or("", Destination::host_name).as_bytes());
        let mut record = Record::new(&self.journal, &self.access_log, head, &sender, destination.as_ref().ok());
        let destination = match &destination {
            Ok(destination) => destination,
            Err(failure) => return client.reply(record.answered(failure.reply())).await,
        };
        let upload = match Upload::begin(head, client).await {
            Ok(upload) => upload,
            Err(failure) => return client.reply(record.answered(failure.reply())).await,
        };
        let Some(application) = routing.application(&host) else {
            return client.reply(record.answered(Failure::UnknownHost.reply())).await;
        };
        if routing.has_several_hosts {
            record.host = &host;
        }
        let (method, target) = (head.method.as_bytes(), destination.target.as_bytes());
        let mut visit = Visit::new(sender.client, settings.ipv6_prefix, method, target, &head.headers);
        (visit.host, visit.protocol) = (Some((*host).into()), Some(head.protocol().as_bytes()));
        let judged = match routing.is_observing {
            true => Ok(self.gate.observe(&visit, application.governor.as_ref())),
            false => tokio::select! {
                biased;
                judged = self.gate.judge(&visit, application.governor.as_ref(), f64::INFINITY) => judged,
                () = client.from.closed() => return Next::Close,
            },
        };
        let place = match judged {
            Ok(place) => place,
            Err(answer) => return client.reply(record.answered(self.gate.respond(&visit, answer))).await,
        };
        let (is_safe, is_websocket) = (head.is_safe(), head::asks_for_websocket(head));
        let exchange =
            Exchange { pool: &application.pool, place, record, began: Instant::now(), is_safe, is_websocket };
        exchange.run(head::for_application(head, destination, &sender), upload, client).await
    }
}
