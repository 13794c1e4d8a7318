//! The gate's routes, which a web server asks before each request.
//!
//! `/gate` decides and gives the whole answer. nginx takes only a status from it, so there `/gate/check`
//! decides and names the answer in a header, and `/gate/answer` gives the answer of that name.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::any;
use botbuster_core::Client;

use crate::gate::{Answer, COOKIE, Gate, POLICY, Visit};
use crate::text::warn_once;

const ANSWER_HEADER: &str = "x-botbuster-answer";
const ANSWERS: [(Answer, &str); 4] =
    [(Answer::Challenge, "challenge"), (Answer::Busy, "busy"), (Answer::Banned, "banned"), (Answer::Waived, "waived")];
const RETRY_AFTER_S: &str = "10";
/// Values of the cookie that are tried.
const MAX_COOKIES: usize = 4;

pub fn routes(gate: Option<Arc<Gate>>) -> Router {
    // A web server would take a 404 for a refusal of everyone.
    let Some(gate) = gate else { return Router::new().route("/gate", any(off)).route("/gate/check", any(off)) };
    Router::new()
        .route("/gate", any(whole))
        .route("/gate/check", any(check))
        .route("/gate/answer", any(named))
        .with_state(gate)
}

async fn off() -> Response {
    warn_once("a web server asks the gate, which is off and lets everyone by: turn it on with --gate".into());
    go()
}

async fn whole(State(gate): State<Arc<Gate>>, request: Request) -> Response {
    visit(&gate, &request).map_or_else(go, |visit| respond(&gate, &visit, gate.decide(&visit)))
}

async fn check(State(gate): State<Arc<Gate>>, request: Request) -> Response {
    match visit(&gate, &request).and_then(|visit| name(gate.decide(&visit))) {
        Some(name) => (StatusCode::FORBIDDEN, [(ANSWER_HEADER, name)]).into_response(),
        None => go(),
    }
}

async fn named(State(gate): State<Arc<Gate>>, request: Request) -> Response {
    let given = text(request.headers(), ANSWER_HEADER);
    match (ANSWERS.iter().find(|(_, name)| name.as_bytes() == given), visit(&gate, &request)) {
        (Some(&(answer, _)), Some(visit)) => respond(&gate, &visit, answer),
        _ => StatusCode::FORBIDDEN.into_response(),
    }
}

fn name(answer: Answer) -> Option<&'static str> {
    ANSWERS.iter().find(|&&(known, _)| known == answer).map(|&(_, name)| name)
}

fn go() -> Response {
    StatusCode::NO_CONTENT.into_response()
}

fn respond(gate: &Gate, visit: &Visit<'_>, answer: Answer) -> Response {
    let body = || match answer {
        _ if visit.is_page => Html(gate.page(visit, answer).unwrap_or_default()).into_response(),
        Answer::Busy => "This site is very busy. Try again in a few seconds.\n".into_response(),
        _ => "This address is blocked for now.\n".into_response(),
    };
    let mut response = match answer {
        Answer::Go => return go(),
        Answer::Waived => (StatusCode::SEE_OTHER, [(header::LOCATION, Gate::way_back(visit))]).into_response(),
        Answer::Busy => (StatusCode::TOO_MANY_REQUESTS, [(header::RETRY_AFTER, RETRY_AFTER_S)], body()).into_response(),
        Answer::Banned | Answer::Challenge => (StatusCode::FORBIDDEN, body()).into_response(),
    };
    let always = [
        ("cache-control", "no-store"),
        ("content-security-policy", POLICY.as_str()),
        ("x-content-type-options", "nosniff"),
        ("x-robots-tag", "noindex"),
        (ANSWER_HEADER, name(answer).unwrap_or_default()),
    ];
    always
        .into_iter()
        .for_each(|(name, value)| _ = response.headers_mut().insert(name, HeaderValue::from_static(value)));
    response
}

/// The last value of a header, since a proxy adds its own after the client's.
fn text<'a>(headers: &'a HeaderMap, name: &str) -> &'a [u8] {
    headers.get_all(name).iter().next_back().map_or(b"", HeaderValue::as_bytes)
}

/// The request that the web server asks about. `None` if its client has no address, and so cannot be judged.
fn visit<'a>(gate: &Gate, request: &'a Request) -> Option<Visit<'a>> {
    let (headers, settings) = (request.headers(), &gate.settings);
    let peer = request.extensions().get::<ConnectInfo<SocketAddr>>()?.ip().to_canonical();
    let is_server = peer.is_loopback() || settings.servers.contains(peer);
    if !is_server {
        warn_once(
            "the gate was asked from an address that is not in gate.proxies, so it judged that address itself".into(),
        );
    }
    let forwarded = |name| if is_server { text(headers, name) } else { b"" };
    let or = |given: &'a [u8], otherwise: &'a [u8]| if given.is_empty() { otherwise } else { given };
    let address =
        if is_server && headers.contains_key("x-forwarded-for") { client_address(gate, headers)? } else { peer };

    let (purpose, site) = (text(headers, "sec-fetch-dest"), text(headers, "sec-fetch-site"));
    let pairs = headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    let own = |pair: &'a [u8]| str::from_utf8(pair).ok()?.trim().strip_prefix(COOKIE)?.strip_prefix('=');
    Some(Visit {
        address,
        client: Client::address(address, settings.ipv6_prefix),
        method: or(forwarded("x-forwarded-method"), b"GET"),
        target: or(forwarded("x-forwarded-uri"), b"/"),
        agent: text(headers, "user-agent"),
        // Feed readers say Mozilla too, but they do not ask for HTML first.
        is_page: text(headers, "accept").starts_with(b"text/html")
            && matches!(purpose, b"" | b"document" | b"iframe" | b"frame" | b"empty"),
        is_cross_site: site == b"cross-site",
        cookies: pairs.filter_map(own).take(MAX_COOKIES).collect(),
    })
}

/// The rightmost address in X-Forwarded-For that is not a trusted proxy's. A client can write those before it.
fn client_address(gate: &Gate, headers: &HeaderMap) -> Option<IpAddr> {
    let lines = headers.get_all("x-forwarded-for").iter().rev();
    let mut nearest = None;
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b',')) {
        let Some(address) = str::from_utf8(hop).ok().and_then(|hop| hop.trim().parse::<IpAddr>().ok()) else { break };
        nearest = Some(address.to_canonical());
        if !gate.settings.trusted_proxies.contains(address.to_canonical()) {
            break;
        }
    }
    nearest
}
