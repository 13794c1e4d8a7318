//! The proxy: each step that a request takes, in order.
//!
//! It needs nothing else to be working. The detector hears of its requests through a [`Recorder`], and never holds one up.

mod forward;
mod turn;

use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use botbuster_core::Trait;
use hyper::Request;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;

use crate::access_log::AccessLog;
use crate::admission::Governors;
use crate::cache::Cache;
use crate::gate::Gate;
use crate::http::Response;
use crate::http::names::FORWARDED_FOR;
use crate::identify;
use crate::listen::{Connection, Service};
use crate::pages::{self, Failure};
use crate::record::{Recorder, RequestRecord, Sinks};
use crate::upstream::{self, Exchange, MAX_HEADER_BYTES, MAX_HEADERS, Routing, Site, Upload};
use turn::Turn;

impl Service for Proxy {
    async fn respond(self: Arc<Self>, request: Request<Incoming>, connection: Arc<Connection>) -> Response {
        let ((mut head, body), gate, routing) = (request.into_parts(), &self.gate, self.routing.load());

        // Identify: who sent it, and where does it go? The record is written when it is dropped, however the request ends.
        let is_trusted = identify::is_trusted_proxy(connection.peer_ip(), &gate.settings());
        let (visit, is_sound) = identify::proxied(&mut head, connection.peer_ip(), is_trusted, &gate.settings());
        let mut record = RequestRecord::new(visit, self.sinks.clone());
        record.is_untrusted_forward = !is_trusted && head.headers.contains_key(FORWARDED_FOR);
        let mut upload = Upload::new(&head, body, &connection);
        let route = is_sound.and_then(|()| routing.route(record.visit.text(Trait::Host)).ok_or(Failure::UnknownHost));
        let route = if route.is_ok() { upload.read_if_small().await.and(route) } else { route };
        let route = match route {
            Ok(route) => route,
            Err(failure) => return record.responded(upload.refuse(failure.response())),
        };
        record.tells_host = routing.has_several_hosts;
        upstream::name_sender(&mut head.headers, record.visit.address, is_trusted);

        // Decide: what do the bans, the rules and its pass say?
        let decided = gate.decide(&record.visit, route.governor.as_ref());
        record.ruling = Some(decided.ruling);
        if routing.is_observing {
            let permit = gate.observe(&record.visit, decided, route.governor.as_ref());
            let exchange = Exchange::new(route.pool.clone(), connection, permit, record);
            return self.forward(head, upload, None, exchange, route, None).await;
        }

        // Cache, or admit: take a copy, or wait until the application has room.
        let mut lookup = self.cache.look_up(&head, !upload.is_end_stream(), &record.visit, decided.ruling, route);
        let (ruling, turn) = self.take_turn(&record.visit, decided, route, lookup.as_mut()).await;
        gate.count(&record.visit, ruling);
        record.ruling = Some(ruling);
        let permit = match turn {
            Turn::Copy(copy) => return record.responded_from_cache(copy),
            Turn::Application(permit) if ruling.is_admitted() => permit,
            Turn::Application(_) => {
                let page = pages::turn_away(gate, &record.visit, ruling);
                return record.responded(upload.refuse(page));
            }
        };

        // Forward: the permit and the record go with the response, to its end.
        let exchange = Exchange::new(route.pool.clone(), connection, permit, record);
        self.forward(head, upload, lookup, exchange, route, Some(decided)).await
    }

    fn configure(builder: &mut http1::Builder) {
        builder.preserve_header_case(true).max_headers(MAX_HEADERS).max_header_size(MAX_HEADER_BYTES);
    }
}

#[derive(Default)]
pub struct ProxySettings {
    pub sites: Vec<Site>,
    pub access_log: Option<PathBuf>,
    /// Let everything by, and only count.
    pub is_observing: bool,
}

pub struct Proxy {
    gate: Arc<Gate>,
    /// It outlasts a reload.
    cache: Arc<Cache>,
    sinks: Arc<Sinks>,
    routing: ArcSwap<Routing>,
}

impl Proxy {
    /// It has no application until it is given its settings.
    pub fn new(gate: Arc<Gate>, cache: Arc<Cache>, recorder: Arc<dyn Recorder>) -> Self {
        let sinks = Arc::new(Sinks { recorder, access_log: AccessLog::start() });
        Self { gate, cache, sinks, routing: ArcSwap::default() }
    }

    /// Needs a Tokio context. Requests that are under way end as they began.
    pub fn apply(&self, settings: ProxySettings, governors: Option<&Governors>) {
        self.sinks.access_log.write_to(settings.access_log);
        let routing = Arc::new(Routing::new(settings.sites, settings.is_observing, governors));
        // A host may lead to another application now.
        if self.routing.swap(routing.clone()).sites != routing.sites {
            self.cache.purge("/");
        }
        if !routing.is_observing {
            self.cache.keep_warm(&routing);
        }
    }

    pub fn routing(&self) -> Arc<Routing> {
        self.routing.load_full()
    }

    pub fn access_log_problem(&self) -> Option<String> {
        self.sinks.access_log.problem()
    }

    pub fn flush(&self) {
        self.sinks.access_log.flush();
    }
}
