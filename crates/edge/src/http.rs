//! Small additions to hyper's types.

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::header::{AsHeaderName, CONTENT_TYPE, HeaderValue};
use hyper::{HeaderMap, StatusCode};

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
pub type Body = UnsyncBoxBody<Bytes, BoxError>;
pub type Response = hyper::Response<Body>;

/// Of a request, and of a response. A browser sends about 20 headers, and nginx takes half as many bytes.
pub const MAX_HEADERS: usize = 160;
pub const MAX_HEADER_BYTES: usize = 64 << 10;

pub const TEXT: &str = "text/plain; charset=utf-8";
pub const HTML: &str = "text/html; charset=utf-8";

pub fn empty_response(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

pub fn response(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()).map_err(BoxError::from).boxed_unsync());
    *response.status_mut() = status;
    // Enough for any response of our own, so that the table never grows.
    response.headers_mut().reserve(8);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub trait HeadersExt {
    /// The values of all lines with this name.
    fn lines(&self, name: impl AsHeaderName) -> impl DoubleEndedIterator<Item = &[u8]>;

    /// The last value, since a proxy adds its own after the client's. It is empty if there is none.
    fn last(&self, name: impl AsHeaderName) -> &[u8] {
        self.lines(name).next_back().unwrap_or_default()
    }

    /// The items of a header that is a list with commas.
    fn items(&self, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
        self.lines(name).flat_map(|line| line.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
    }

    fn has_item(&self, name: impl AsHeaderName, wanted: &str) -> bool {
        self.items(name).any(|item| item.eq_ignore_ascii_case(wanted.as_bytes()))
    }
}

impl HeadersExt for HeaderMap {
    fn lines(&self, name: impl AsHeaderName) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.get_all(name).into_iter().map(HeaderValue::as_bytes)
    }
}

/// Headers that hyper has no name for. A constant is looked up faster than a string.
pub mod names {
    use hyper::header::HeaderName;

    pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
    pub const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
    pub const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
    pub const REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");
}

/// Each of a request's cookies, as `name=value`.
pub fn cookies(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let pairs = headers.lines(hyper::header::COOKIE).flat_map(|line| line.split(|&byte| byte == b';'));
    pairs.map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

/// Each cookie that a response sets, as `name=value`.
pub fn given_cookies(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let pairs = headers.lines(hyper::header::SET_COOKIE).filter_map(|line| line.split(|&byte| byte == b';').next());
    pairs.map(<[u8]>::trim_ascii)
}

/// A cookie's name and its value.
pub fn split_cookie(pair: &[u8]) -> (&[u8], &[u8]) {
    pair.iter().position(|&byte| byte == b'=').map_or((pair, b""), |end| (&pair[..end], &pair[end + 1..]))
}
