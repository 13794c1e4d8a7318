//! The proxy: each step that a request takes, in order.
//!
//! It needs nothing else to be working. The detector hears of its requests through a [`Recorder`], and never holds one up.

use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use botbuster_access::Ruling;
use botbuster_core::Trait;
use hyper::Request;
use hyper::body::{Body, Incoming};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use tokio::time::Instant;

use crate::access_log::AccessLog;
use crate::admission::{Governors, Permit};
use crate::cache::{Cache, Lookup};
use crate::gate::{Decided, Gate};
use crate::http::Response;
use crate::http::names::FORWARDED_FOR;
use crate::identify;
use crate::listen::{Connection, Service};
use crate::pages::{self, Failure};
use crate::record::{Recorder, RequestRecord, Sinks};
use crate::upstream::{self, Exchange, MAX_HEADER_BYTES, MAX_HEADERS, Reply, Route, Routing, Site, Upload};
use crate::visit::Visit;

impl Service for Proxy {
    async fn respond(self: Arc<Self>, request: Request<Incoming>, connection: Arc<Connection>) -> Response {
        let ((mut head, body), gate, routing) = (request.into_parts(), &self.gate, self.routing.load());

        // Identify: who sent it, and where does it go? The record is written when it is dropped, however the request ends.
        let is_trusted = identify::is_trusted_proxy(connection.peer_ip(), &gate.settings());
        let (visit, is_sound) = identify::proxied(&mut head, connection.peer_ip(), &gate.settings());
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
            return self
                .forward(head, upload, None, Exchange::new(route.pool.clone(), connection, permit, record), route, None)
                .await;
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

        // Forward: if the application fails, a copy stands in for it.
        self.forward(
            head,
            upload,
            lookup,
            Exchange::new(route.pool.clone(), connection, permit, record),
            route,
            Some(decided),
        )
        .await
    }

    fn configure(builder: &mut http1::Builder) {
        builder.preserve_header_case(true).max_headers(MAX_HEADERS).max_header_size(MAX_HEADER_BYTES);
    }
}

/// Who is to answer a request.
enum Turn {
    Copy(Response),
    Application(Option<Permit>),
}

impl Proxy {
    /// A request that a copy answers takes no place in the queue, and is never turned away for load.
    async fn take_turn(
        &self,
        visit: &Visit,
        decided: Decided,
        route: &Route,
        lookup: Option<&mut Lookup<'_>>,
    ) -> (Ruling, Turn) {
        let admit = || self.gate.admit(visit, decided, route.governor.as_ref(), f64::INFINITY);
        let Some(lookup) = lookup else {
            let (ruling, permit) = admit().await;
            return (ruling, Turn::Application(permit));
        };
        let hit = |copy| (decided.ruling, Turn::Copy(copy));
        if let Some(copy) = lookup.under_load().await {
            return hit(copy);
        }
        let (mut ruling, mut permit) = tokio::select! {
            biased;
            admitted = admit() => admitted,
            copy = lookup.while_queued() => return hit(copy),
        };
        let had_permit = permit.is_some();
        let copy = match ruling.is_admitted() {
            true => lookup.in_place_of_request(&mut permit).await,
            false => lookup.instead_of_refusal().await,
        };
        if let Some(copy) = copy {
            return hit(copy);
        }
        lookup.count_miss();
        // Its permit went to a fetch that brought no copy.
        if had_permit && permit.is_none() {
            (ruling, permit) = admit().await;
        }
        (ruling, Turn::Application(permit))
    }

    /// With `decided`, a request that could not be sent waits through a short restart, and then queues again.
    async fn forward(
        &self,
        mut head: Parts,
        mut upload: Upload,
        mut lookup: Option<Lookup<'_>>,
        mut exchange: Exchange,
        route: &Route,
        decided: Option<Decided>,
    ) -> Response {
        let (asked, began) = (decided.and_then(|_| self.cache.remember(&head)), Instant::now());
        let patience = lookup.as_ref().and_then(Lookup::patience);
        loop {
            let reply;
            (exchange, reply) = exchange.send(head, upload, patience).await;
            let mut copy = || lookup.as_mut()?.instead_of_failure();
            let failure = match reply {
                Reply::Response(response, link) => {
                    let (status, visit) = (response.status(), &exchange.record.visit);
                    if let Some(copy) = matches!(status.as_u16(), 500 | 502..=504).then(copy).flatten() {
                        return exchange.discard(status).responded_from_cache(copy);
                    }
                    let time = exchange.began.elapsed();
                    asked.inspect(|asked| {
                        self.cache.learn(asked, lookup.as_ref(), visit, status, response.headers(), time)
                    });
                    return exchange.relay(response, link);
                }
                _ if let Some(copy) = copy() => return exchange.record.responded_from_cache(copy),
                Reply::Failed(failure) => failure,
                Reply::Unsent(request) => match decided {
                    Some(decided) if Box::pin(route.pool.wait_through_restart(began)).await => {
                        let visit = &exchange.record.visit;
                        let (ruling, permit) =
                            self.gate.admit(visit, decided, route.governor.as_ref(), f64::INFINITY).await;
                        if ruling.is_admitted() {
                            (head, upload) = *request;
                            exchange.begin_again(permit);
                            continue;
                        }
                        Failure::Unreachable
                    }
                    _ => Failure::Unreachable,
                },
            };
            let page = pages::outage(&self.gate.settings(), &exchange.record.visit, failure);
            return exchange.respond_with(page);
        }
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
