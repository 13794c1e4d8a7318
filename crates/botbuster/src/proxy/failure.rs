//! The proxy's own answers, for a request that it cannot pass on. They tell a visitor nothing of what is behind it.

use hyper::StatusCode;

use crate::http1::{HeadError, Reply};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// With what is wrong.
    BadRequest(&'static str),
    HeadTooLarge,
    Connect,
    UnknownCoding,
    UnknownHost,
    Unreachable,
    BadAnswer,
    NoAnswer,
    TooManyTunnels,
}

impl Failure {
    pub fn of_request(error: HeadError) -> Self {
        match error {
            HeadError::Missing | HeadError::Broken => Self::BadRequest("The request is not plain HTTP/1.1."),
            HeadError::TooLarge => Self::HeadTooLarge,
            HeadError::UnclearLength => Self::BadRequest("The request must have one clear length."),
            HeadError::UnknownCoding => Self::UnknownCoding,
        }
    }

    pub fn reply(self) -> Reply {
        let (status, text) = match self {
            Self::BadRequest(what) => (StatusCode::BAD_REQUEST, what),
            Self::HeadTooLarge => (
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                "The request's headers are too long. Clearing this site's cookies may help.",
            ),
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
        Reply::text(status, format!("{status}\n{text}\n")).with("Cache-Control", "no-store")
    }
}
