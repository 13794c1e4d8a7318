//! The proxy: each step that a request takes, in order.
//!
//! It needs nothing else to be working. The detector hears of its requests through a [`Recorder`], and never holds one up.

mod forward;
mod front_door;
mod turn;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use botbuster_access::{Decision, Exemption, Priority, Reason};
use botbuster_core::{Client, Trait};
use botbuster_logs::handling::{Handling, Outcome};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::{Request, StatusCode};

use crate::access_log::AccessLog;
use crate::admission::Governors;
use crate::cache::Cache;
use crate::clock::seconds;
use crate::gate::{Decided, Gate};
use crate::http::names::FORWARDED_FOR;
use crate::http::{MAX_HEADER_BYTES, MAX_HEADERS, Response};
use crate::identify;
use crate::listen::{Connection, Service};
use crate::logins::has_password;
use crate::pages::{self, Failure};
use crate::record::{Recorder, RequestRecord, Sinks};
use crate::referer;
use crate::upstream::{self, Exchange, Routing, Site, Trust, Upload};
use crate::visit::Visit;
pub use front_door::FrontDoor;
use turn::Turn;

impl Service for Proxy {
    async fn respond(self: Arc<Self>, request: Request<Incoming>, connection: Arc<Connection>) -> Response {
        let ((mut head, body), gate, routing) = (request.into_parts(), &self.gate, self.routing.load());

        // Identify: who sent it, and where does it go? The record is written when it is dropped, however the request ends.
        let is_trusted = identify::is_trusted_proxy(connection.peer_ip(), &gate.settings());
        let (visit, is_sound) = identify::proxied(&mut head, &connection, is_trusted, &gate.settings());
        let is_tls = connection.is_tls();
        if let Some(response) = is_sound.ok().and_then(|()| self.front_door.load().answer(&head, is_tls, is_trusted)) {
            return response;
        }
        let mut record = RequestRecord::new(visit, self.sinks.clone());
        record.is_tls = is_tls;
        record.is_untrusted_forward = !is_trusted && head.headers.contains_key(FORWARDED_FOR);
        let mut upload = Upload::new(&head, body, &connection);
        let route = is_sound.and_then(|()| routing.route(record.visit.text(Trait::Host)).ok_or(Failure::UnknownHost));
        let route = match route {
            Ok(route) => route,
            Err(failure) => return self.fail(record, upload, failure),
        };
        record.tells_host = routing.has_several_hosts;
        if !routing.is_observing && pages::gives_script(gate, &record.visit) {
            gate.note_shown_pass(&record.visit);
            record.handling = Handling::new(Outcome::Challenged);
            return record.responded(upload.refuse(pages::script(StatusCode::OK)));
        }
        referer::restore(&gate.signer.load(), &mut record.visit, &mut head.headers);
        upstream::name_sender(&mut head.headers, record.visit.address, is_trusted, is_tls);
        let scope = if routing.has_several_hosts { record.visit.text(Trait::Host) } else { b"" };
        record.visit.shown = Some(gate.logins.recognize(&head.headers, scope, &gate.signer.load()));

        // Decide: what do the bans, the rules and its pass say?
        let decided = gate.decide(&record.visit, &head.headers, route.governor.as_ref());
        record.ruling = Some(decided.ruling);
        if let Err(failure) = self.receive(&mut record.visit, decided, &mut upload, &connection).await {
            return self.fail(record, upload, failure);
        }
        record.handling = decided.handling(&record.visit, route.governor.as_ref());
        if routing.is_observing {
            let permit = gate.observe(&record.visit, decided, route.governor.as_ref());
            let exchange = Exchange::new(route.pool.clone(), connection, permit, record);
            return self.forward(head, upload, None, exchange, route, None).await;
        }

        // Cache, or admit: take a copy, or wait until the application has room.
        route.governor.iter().for_each(|application| application.keep_waiting_within(connection.most_waiting()));
        let mut lookup = self.cache.look_up(&head, !upload.is_end_stream(), &record.visit, decided.ruling, route);
        let (ruling, turn) = self.take_turn(&record.visit, decided, route, lookup.as_mut()).await;
        gate.count(&record.visit, ruling);
        record.ruling = Some(ruling);
        let permit = match turn {
            Turn::Copy(copy) => return record.responded_from_cache(copy),
            Turn::Application(permit) if ruling.is_admitted() => permit,
            Turn::Application(_) => {
                // It must shake hands again for its next request, and has only a small budget for that.
                if matches!(ruling.reason, Reason::Ban(_)) && is_tls && !is_trusted {
                    connection.take_no_more_requests();
                }
                let page = pages::turn_away(gate, &record.visit, ruling);
                record.turn_away(ruling);
                return record.responded(upload.refuse(page));
            }
        };

        // Forward: the permit and the record go with the response, to its end.
        let exchange = Exchange::new(route.pool.clone(), connection, permit, record);
        self.forward(head, upload, lookup, exchange, route, Some(decided)).await
    }

    fn is_load_balancer(&self, peer: IpAddr) -> bool {
        self.front_door.load().load_balancers.contains(peer)
    }

    fn is_for_many_clients(&self, peer: IpAddr) -> bool {
        self.gate.settings().trusted_proxies.contains(peer)
    }

    fn client_at(&self, peer: IpAddr) -> Option<Client> {
        let settings = self.gate.settings();
        let client = Client::address(peer, settings.ipv6_prefix);
        let is_allowed = self.gate.lists.read().exemptions.exemption(&client) == Some(Exemption::Allowed);
        (!identify::is_trusted_proxy(peer, &settings) && !is_allowed && !self.routing.load().is_observing)
            .then_some(client)
    }

    fn is_banned(&self, client: &Client) -> bool {
        self.gate.lists.read().ban(client, seconds() as i64).is_some()
    }

    fn configure(builder: &mut http1::Builder) {
        builder.preserve_header_case(true).max_headers(MAX_HEADERS).max_header_size(MAX_HEADER_BYTES);
    }
}

#[derive(Default)]
pub struct ProxySettings {
    pub sites: Vec<Site>,
    /// For the applications that are behind TLS.
    pub trust: Arc<Trust>,
    pub front_door: FrontDoor,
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
    front_door: ArcSwap<FrontDoor>,
}

impl Proxy {
    /// It has no application until it is given its settings.
    pub fn new(gate: Arc<Gate>, cache: Arc<Cache>, recorder: Arc<dyn Recorder>) -> Self {
        let sinks = Arc::new(Sinks { recorder, access_log: AccessLog::start() });
        Self { gate, cache, sinks, routing: ArcSwap::default(), front_door: ArcSwap::default() }
    }

    fn fail(&self, record: RequestRecord, upload: Upload, failure: Failure) -> Response {
        let page = pages::failed(&self.gate, &record.visit, failure);
        record.responded(upload.refuse(page))
    }

    /// Counts the connection as its client's, and reads a body of ordinary size.
    async fn receive(
        &self,
        visit: &mut Visit,
        decided: Decided,
        upload: &mut Upload,
        connection: &Connection,
    ) -> Result<(), Failure> {
        let is_observing = self.routing.load().is_observing;
        // A web server that names no client would be one client with everybody's connections.
        let is_exempt = decided.ruling.decision == Decision::Admit(Priority::Exempt)
            || is_observing
            || (visit.address == connection.peer_ip()
                && identify::is_trusted_proxy(visit.address, &self.gate.settings()));
        if !connection.serve((!is_exempt).then_some(&visit.client)) {
            return Err(Failure::TooManyConnections);
        }
        upload.read_if_ordinary(decided.ruling.is_admitted() || is_observing).await?;
        visit.is_upload = !upload.is_whole();
        visit.shown.iter_mut().for_each(|shown| shown.has_password = has_password(upload.start()));
        Ok(())
    }

    /// Needs a Tokio context. Requests that are under way end as they began.
    pub fn apply(&self, settings: ProxySettings, governors: Option<&Governors>) {
        self.sinks.access_log.write_to(settings.access_log);
        self.front_door.store(Arc::new(settings.front_door));
        let routing = Arc::new(Routing::new(settings.sites, &settings.trust, settings.is_observing, governors));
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
