//! The gate's protocol: a web server asks before each request, and forwards it by itself. These are the proxy's steps
//! up to the admission. The [`Ledger`] then finds the request's end in the server's log.
//!
//! `/gate` decides and gives the whole answer. nginx takes only a status from it, so there `/gate/check`
//! decides and names the answer in a header, and `/gate/answer` gives the answer of that name. `/gate/nginx` is
//! either, by whether that header is given, and takes the application's name from a header too.
//!
//! The query is the recipe's, never a client's: `site` names the application, and `wait` is the milliseconds
//! that the server waits for the gate.

mod ledger;

use std::net::IpAddr;
use std::sync::{Arc, Once};

use botbuster_access::{Decision, Reason, Ruling};
use botbuster_logs::handling::{Handling, Outcome};
use hyper::StatusCode;
use hyper::header::HeaderValue;
use hyper::http::request::Parts;
use tracing::warn;

use crate::admission::Governors;
use crate::clock::seconds;
use crate::gate::{Gate, note_refusal};
use crate::http::{HeadersExt, Response, empty_response};
use crate::identify;
use crate::listen::Connection;
use crate::pages::{self, ANSWER_HEADER, SCRIPT_ANSWER, answer_name};
use crate::visit::Visit;
pub use ledger::Ledger;

const SITE_HEADER: &str = "x-botbuster-site";
/// The recipes that name no wait have this one, in milliseconds.
const FIRST_RECIPES_WAIT_MS: u32 = 300;
/// A request waits at the gate for this many milliseconds less, so that its answer is in time on a busy machine.
const MARGIN_MS: u32 = 200;
/// DNS allows no longer name.
const MAX_SITE_BYTES: usize = 253;

pub struct ForwardAuth {
    pub gate: Arc<Gate>,
    pub ledger: Arc<Ledger>,
    pub governors: Arc<Governors>,
}

impl ForwardAuth {
    /// Whether `path` is one of the gate's routes.
    pub fn has_route(path: &str) -> bool {
        matches!(path, "/gate" | "/gate/check" | "/gate/answer" | "/gate/nginx")
    }

    /// Tells the web server to serve the request.
    pub fn let_by() -> Response {
        empty_response(StatusCode::NO_CONTENT)
    }

    pub async fn respond(&self, request: &Parts, connection: &Connection) -> Response {
        let peer = connection.peer_ip();
        let (gate, route, headers) = (&self.gate, request.uri.path(), &request.headers);
        let is_web_server = self.is_web_server(peer);
        let visit = identify::forwarded(headers, peer, is_web_server, &gate.settings());
        let named_answer = headers.last(ANSWER_HEADER);
        if route == "/gate/answer" || (route == "/gate/nginx" && !named_answer.is_empty()) {
            if named_answer == SCRIPT_ANSWER.as_bytes() {
                return pages::script(StatusCode::OK);
            }
            let page = visit.and_then(|visit| Some(pages::turn_away(gate, &visit, self.named(named_answer, &visit)?)));
            return page.unwrap_or_else(|| empty_response(StatusCode::FORBIDDEN));
        }
        let Some(visit) = visit else { return Self::let_by() };
        let (site, longest_wait) = terms(request, is_web_server);
        if pages::gives_script(gate, &visit) {
            gate.note_shown_pass(&visit);
            // The log will show it as served, which must not look like a refusal that the web server has ignored.
            self.ledger.enter(site, &visit, false, Handling::new(Outcome::Served), None);
            // A success would be taken for a yes. The web server makes one of it, by the answer's name.
            return if route == "/gate" { pages::script(StatusCode::FORBIDDEN) } else { refusal(SCRIPT_ANSWER) };
        }

        let is_governed = gate.settings().has_governor && self.ledger.will_see(site, &visit);
        let application = is_governed.then(|| self.governors.application(site));
        let decided = gate.decide(&visit, headers, application.as_ref());
        application.iter().for_each(|application| application.keep_waiting_within(connection.most_waiting()));
        let mut handling = decided.handling(&visit, application.as_ref());
        let (ruling, permit) = gate.admit(&visit, decided, application.as_ref(), longest_wait).await;
        gate.count(&visit, ruling);
        note_refusal(&mut handling, ruling);
        self.ledger.enter(site, &visit, !ruling.is_admitted(), handling, permit);

        match route {
            _ if ruling.is_admitted() => Self::let_by(),
            "/gate" => pages::turn_away(gate, &visit, ruling),
            _ => refusal(answer_name(ruling)),
        }
    }

    fn is_web_server(&self, peer: IpAddr) -> bool {
        static WARNING: Once = Once::new();
        let is_web_server = peer.is_loopback() || self.gate.settings().servers.contains(peer);
        if !is_web_server {
            WARNING.call_once(|| {
                warn!(
                    "the gate was asked from an address that is not in gate.proxies, so it judged that address itself"
                );
            });
        }
        is_web_server
    }

    /// A ruling that has the page of the answer with this `name`.
    fn named(&self, name: &[u8], visit: &Visit) -> Option<Ruling> {
        if name == b"banned" {
            // If the ban has ended this very moment, the visitor is asked to try again.
            let ban = self.gate.lists.read().ban(&visit.client, seconds() as i64);
            return Some(
                ban.map_or(Decision::Limit.because(Reason::Ordinary), |ban| Decision::Deny.because(Reason::Ban(ban))),
            );
        }
        let decisions = [Decision::Deny, Decision::Challenge, Decision::Limit, Decision::Shed, Decision::Waive];
        let mut rulings = decisions.into_iter().map(|decision| decision.because(Reason::Ordinary));
        rulings.find(|&ruling| answer_name(ruling).as_bytes() == name)
    }
}

/// For a web server that takes only a status, and then asks for the answer of this `name`.
fn refusal(name: &'static str) -> Response {
    let mut refusal = empty_response(StatusCode::FORBIDDEN);
    refusal.headers_mut().insert(ANSWER_HEADER, HeaderValue::from_static(name));
    refusal
}

/// The name of the application, and the seconds that a request may wait for room in it.
fn terms(request: &Parts, is_web_server: bool) -> (&str, f64) {
    let parameter =
        |name| request.uri.query().filter(|_| is_web_server)?.split('&').find_map(|it| it.strip_prefix(name));
    let has_header = is_web_server && request.uri.path() == "/gate/nginx";
    let in_header = || str::from_utf8(request.headers.last(SITE_HEADER)).ok().filter(|_| has_header);
    let site = parameter("site=").or_else(in_header).filter(|site| site.len() <= MAX_SITE_BYTES && *site != "_");
    let wait_ms = parameter("wait=").and_then(|wait| wait.parse().ok()).unwrap_or(FIRST_RECIPES_WAIT_MS);
    (site.unwrap_or_default(), f64::from(wait_ms.saturating_sub(MARGIN_MS)) / 1000.0)
}
