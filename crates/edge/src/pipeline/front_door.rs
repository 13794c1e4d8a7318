//! What the proxy answers by itself when no web server stands before it: ACME's challenges, and the way to HTTPS.

use std::sync::Arc;

use botbuster_logs::Networks;
use hyper::StatusCode;
use hyper::header::{HOST, HeaderValue, LOCATION};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;

use crate::http::names::FORWARDED_PROTO;
use crate::http::{HeadersExt, Response, TEXT, empty_response, response};
use crate::tls::Tls;

const CHALLENGE_PATH: &str = "/.well-known/acme-challenge/";
const USUAL_HTTPS_PORT: u16 = 443;

#[derive(Default)]
pub struct FrontDoor {
    /// With its port, if the proxy serves HTTPS.
    pub https: Option<(Arc<Tls>, u16)>,
    /// Those that speak the PROXY protocol.
    pub load_balancers: Networks,
}

impl FrontDoor {
    /// `None` for a request that goes on. This comes before bans, rules and the governor, so that none can stop a renewal.
    pub(super) fn answer(&self, request: &Parts, is_tls: bool, is_trusted: bool) -> Option<Response> {
        let (tls, port) = self.https.as_ref()?;
        if let Some(answer) = request.uri.path().strip_prefix(CHALLENGE_PATH).and_then(|token| tls.answer_to(token)) {
            return Some(response(StatusCode::OK, TEXT, answer));
        }
        // A CDN that has had HTTPS from the visitor would come back here for ever.
        if is_tls || (is_trusted && request.headers.last(FORWARDED_PROTO) == b"https") {
            return None;
        }
        let host = Authority::try_from(request.headers.last(HOST)).ok()?;
        // Whoever came by the usual port finds HTTPS at its usual one, whichever ports of ours those lead to.
        let port = host.port().filter(|_| *port != USUAL_HTTPS_PORT).map(|_| format!(":{port}")).unwrap_or_default();
        let target = request.uri.path_and_query().map(|target| target.as_str()).filter(|target| *target != "*");
        let location = format!("https://{}{port}{}", host.host(), target.unwrap_or("/"));
        let mut redirect = empty_response(StatusCode::PERMANENT_REDIRECT);
        redirect.headers_mut().insert(LOCATION, HeaderValue::try_from(location).ok()?);
        Some(redirect)
    }
}
