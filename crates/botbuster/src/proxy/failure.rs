//! The proxy's own answers, for a request that it cannot pass on. They tell a visitor nothing of what is behind it.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// With what is wrong.
    BadRequest(&'static str),
    Connect,
    UnknownCoding,
    UnknownHost,
    Unreachable,
    BadAnswer,
    NoAnswer,
    TooManyTunnels,
}

impl Failure {
    pub fn response(self) -> Response {
        let (status, text) = match self {
            Self::BadRequest(what) => (StatusCode::BAD_REQUEST, what),
            Self::Connect => (StatusCode::METHOD_NOT_ALLOWED, "This server opens no tunnels."),
            Self::UnknownCoding => {
                (StatusCode::NOT_IMPLEMENTED, "The only transfer coding that this server takes is chunked.")
            }
            Self::UnknownHost => (StatusCode::MISDIRECTED_REQUEST, "There is no site of that name here."),
            Self::Unreachable => {
                (StatusCode::BAD_GATEWAY, "This site's application cannot be reached. Please try again later.")
            }
            Self::BadAnswer => {
                (StatusCode::BAD_GATEWAY, "This site's application gave no proper answer. Please try again later.")
            }
            Self::NoAnswer => {
                (StatusCode::GATEWAY_TIMEOUT, "This site's application did not answer in time. Please try again later.")
            }
            Self::TooManyTunnels => {
                (StatusCode::SERVICE_UNAVAILABLE, "This site has too many open connections. Please try again later.")
            }
        };
        let mut response =
            (status, [(header::CACHE_CONTROL, "no-store")], format!("{status}\n{text}\n")).into_response();
        // What follows on the connection may be the rest of a request that was misunderstood.
        if matches!(self, Self::BadRequest(_) | Self::Connect | Self::UnknownCoding) {
            response.headers_mut().insert(header::CONNECTION, header::HeaderValue::from_static("close"));
        }
        response
    }
}
