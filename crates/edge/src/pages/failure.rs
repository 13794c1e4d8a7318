//! Why the proxy cannot pass a request on, and what a program is told of that. It learns nothing of what is behind it.

use hyper::StatusCode;
use hyper::header::{CACHE_CONTROL, HeaderValue};

use crate::http::{Response, TEXT, response};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// With what is wrong.
    BadRequest(&'static str),
    Connect,
    UnknownCoding,
    UnknownHost,
    Unreachable,
    BadResponse,
    Timeout,
    TooManyTunnels,
    TooManyConnections,
}

impl Failure {
    pub fn status_and_text(self) -> (StatusCode, &'static str) {
        match self {
            Self::BadRequest(what) => (StatusCode::BAD_REQUEST, what),
            Self::Connect => (StatusCode::METHOD_NOT_ALLOWED, "This server opens no tunnels."),
            Self::UnknownCoding => {
                (StatusCode::NOT_IMPLEMENTED, "The only transfer coding that this server takes is chunked.")
            }
            Self::UnknownHost => (StatusCode::MISDIRECTED_REQUEST, "There is no site of that name here."),
            Self::Unreachable => {
                (StatusCode::BAD_GATEWAY, "This site's application cannot be reached. Please try again later.")
            }
            Self::BadResponse => {
                (StatusCode::BAD_GATEWAY, "This site's application gave no proper response. Please try again later.")
            }
            Self::Timeout => {
                (StatusCode::GATEWAY_TIMEOUT, "This site's application did not answer in time. Please try again later.")
            }
            Self::TooManyConnections => (
                StatusCode::TOO_MANY_REQUESTS,
                "Your address has too many open connections to this site. Please close some.",
            ),
            Self::TooManyTunnels => {
                (StatusCode::SERVICE_UNAVAILABLE, "This site has too many open connections. Please try again later.")
            }
        }
    }

    pub fn response(self) -> Response {
        let (status, text) = self.status_and_text();
        let mut response = response(status, TEXT, format!("{status}\n{text}\n"));
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }
}
