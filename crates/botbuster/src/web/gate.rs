//! The gate's routes, which a web server asks before each request.
//!
//! `/gate` decides and gives the whole answer. nginx takes only a status from it, so there `/gate/check`
//! decides and names the answer in a header, and `/gate/answer` gives the answer of that name. `/gate/nginx` is
//! either, by whether that header is given, and takes the application's name from a header too.
//!
//! The query is the recipe's, never a client's: `site` names the application, and `wait` is the milliseconds
//! that the server waits for the gate.

use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use botbuster_core::governor::Outcome;

use crate::admission::{Governors, finish};
use crate::gate::{ANSWER_HEADER, Answer, Gate, Ledger, Visit, forwarded_client};
use crate::http1::Headers;
use crate::policy::target::bare_host;
use crate::serve::Peer;
use crate::text::warn_once;

const SITE_HEADER: &str = "x-botbuster-site";
const PROTOCOL_HEADER: &str = "x-botbuster-protocol";
/// The recipes that name no wait have this one, in milliseconds.
const FIRST_RECIPES_WAIT_MS: u32 = 300;
/// A request waits at the gate for this many milliseconds less, so that its answer is in time on a busy machine.
const MARGIN_MS: u32 = 200;
/// DNS allows no longer name.
const MAX_SITE_BYTES: usize = 253;

/// All that the routes need.
#[derive(Clone)]
pub struct Asked {
    pub gate: Arc<Gate>,
    pub ledger: Arc<Ledger>,
    pub governors: Arc<Governors>,
}

/// `None` if `request` is for some other route.
pub async fn answer(asked: Option<&Asked>, request: &Parts, peer: &Peer) -> Option<Response> {
    let route =
        request.uri.path().strip_prefix("/gate").filter(|route| ["", "/check", "/answer", "/nginx"].contains(route))?;
    let Some(asked @ Asked { gate, .. }) = asked else {
        // A web server would take a 404 for a refusal of everyone.
        warn_once("a web server asks the gate, which is off and lets everyone by: turn it on with --gate".into());
        return Some(go());
    };
    let headers = Headers::from(&request.headers);
    let (visit, given) = (visit(gate, &headers, peer), headers.last(ANSWER_HEADER));
    if route == "/answer" || (route == "/nginx" && !given.is_empty()) {
        let named = Answer::ALL.into_iter().find(|answer| answer.name().as_bytes() == given);
        return Some(visit.zip(named).map_or(StatusCode::FORBIDDEN.into_response(), |(visit, answer)| {
            gate.respond(&visit, answer).into_response()
        }));
    }
    let Some(visit) = visit else { return Some(go()) };
    let is_server = is_server(gate, peer);
    let parameter =
        |name| request.uri.query().filter(|_| is_server)?.split('&').find_map(|pair| pair.strip_prefix(name));
    let in_header = || str::from_utf8(headers.last(SITE_HEADER)).ok().filter(|_| is_server && route == "/nginx");
    let site = parameter("site=").or_else(in_header).filter(|site| site.len() <= MAX_SITE_BYTES && *site != "_");
    let wait_ms = parameter("wait=").and_then(|wait| wait.parse().ok()).unwrap_or(FIRST_RECIPES_WAIT_MS);
    Some(match judge(asked, &visit, site.unwrap_or_default(), wait_ms).await {
        None => go(),
        Some(answer) if route.is_empty() => gate.respond(&visit, answer).into_response(),
        Some(answer) => (StatusCode::FORBIDDEN, [(ANSWER_HEADER, answer.name())]).into_response(),
    })
}

async fn judge(
    Asked { gate, ledger, governors }: &Asked,
    visit: &Visit<'_>,
    site: &str,
    wait_ms: u32,
) -> Option<Answer> {
    let application =
        (gate.settings().has_governor && ledger.will_see(site, visit)).then(|| governors.application(site));
    let mut judged =
        gate.judge(visit, application.as_ref(), f64::from(wait_ms.saturating_sub(MARGIN_MS)) / 1000.0).await;
    // A WebSocket's line comes only when it closes.
    if visit.is_websocket
        && let Ok(place) = &mut judged
    {
        finish(place, Outcome::Abandoned);
    }
    let answer = judged.as_ref().err().copied();
    ledger.enter(site, visit, judged);
    answer
}

fn go() -> Response {
    StatusCode::NO_CONTENT.into_response()
}

fn is_server(gate: &Gate, peer: &Peer) -> bool {
    peer.ip().is_loopback() || gate.settings().servers.contains(peer.ip())
}

/// The request that the web server asks about. `None` if its client has no address, and so cannot be judged.
fn visit<'a>(gate: &Gate, headers: &Headers<'a>, peer: &Peer) -> Option<Visit<'a>> {
    let (settings, is_server) = (gate.settings(), is_server(gate, peer));
    if !is_server {
        warn_once(
            "the gate was asked from an address that is not in gate.proxies, so it judged that address itself".into(),
        );
    }
    let forwarded = |name| Some(headers.last(name)).filter(|value| is_server && !value.is_empty());
    let address = match is_server && headers.has("x-forwarded-for") {
        true => forwarded_client(headers, |hop| settings.trusted_proxies.contains(hop))?,
        false => peer.ip(),
    };
    let method = forwarded("x-forwarded-method").unwrap_or(b"GET");
    let target = forwarded("x-forwarded-uri").unwrap_or(b"/");
    let mut visit = Visit::new(address, settings.ipv6_prefix, method, target, headers);
    (visit.host, visit.protocol) = (forwarded("x-forwarded-host").map(bare_host), forwarded(PROTOCOL_HEADER));
    Some(visit)
}
