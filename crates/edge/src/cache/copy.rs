//! A stored response, and how a request is answered from it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::header::{
    AGE, CONTENT_LENGTH, ETAG, HeaderName, HeaderValue, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, ORIGIN,
    SET_COOKIE, VARY,
};
use hyper::{HeaderMap, StatusCode};
use tokio::time::Instant;

use crate::http::{Body, BoxError, HeadersExt, Response};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
/// What a header takes besides its text.
const HEADER_BYTES: usize = 128;

/// Why a copy is served, as `Cache-Status` gives it.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    Load,
    /// The application has failed, or has had no room to make a newer one.
    Outage,
}

/// All that a copy's response depends on of the request's own headers.
pub struct Conditions {
    if_none_match: Option<HeaderValue>,
    if_modified_since: Option<HeaderValue>,
    has_origin: bool,
}

impl Conditions {
    pub fn of(request: &HeaderMap) -> Self {
        let [if_none_match, if_modified_since] =
            [IF_NONE_MATCH, IF_MODIFIED_SINCE].map(|name| request.get(name).cloned());
        Self { if_none_match, if_modified_since, has_origin: request.contains_key(ORIGIN) }
    }
}

pub struct Copy {
    /// When its fetch began.
    pub fetched: Instant,
    status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// How old it was already, if the application has a cache of its own.
    initial_age_s: u64,
    varies_by_origin: bool,
}

/// A body that counts against the cache's memory until the last client has had it, even after its copy is gone.
struct Counted {
    body: Vec<u8>,
    bytes: usize,
    total: Arc<AtomicUsize>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}

impl Copy {
    /// Its bytes are added to `total`.
    pub fn new(
        status: StatusCode,
        received: &HeaderMap,
        mut body: Vec<u8>,
        fetched: Instant,
        total: &Arc<AtomicUsize>,
    ) -> Self {
        // Each value is made anew, since hyper's would keep its whole buffer alive.
        let kept = received.iter().filter(|(name, _)| ![SET_COOKIE, CONTENT_LENGTH, AGE].contains(name));
        let headers: HeaderMap = kept
            .filter_map(|(name, value)| Some((name.clone(), HeaderValue::from_bytes(value.as_bytes()).ok()?)))
            .collect();
        body.shrink_to_fit();
        let bytes = body.len()
            + headers.iter().map(|(name, value)| HEADER_BYTES + name.as_str().len() + value.len()).sum::<usize>();
        total.fetch_add(bytes, Relaxed);
        Self {
            fetched,
            status,
            initial_age_s: str::from_utf8(received.last(AGE))
                .ok()
                .and_then(|age| age.parse::<u32>().ok())
                .unwrap_or(0)
                .into(),
            varies_by_origin: headers.has_item(VARY, "origin"),
            headers,
            body: Bytes::from_owner(Counted { body, bytes, total: total.clone() }),
        }
    }

    /// A script of another site needs the application's own word on whether it may read the response.
    pub fn suits(&self, request: &Conditions) -> bool {
        !self.varies_by_origin || !request.has_origin
    }

    pub fn respond(&self, request: &Conditions, occasion: Occasion) -> Response {
        let is_unchanged = self.status == StatusCode::OK && self.is_known_to(request);
        let body = if is_unchanged {
            Body::default()
        } else {
            Full::new(self.body.clone()).map_err(BoxError::from).boxed_unsync()
        };
        let mut response = Response::new(body);
        *response.status_mut() = if is_unchanged { StatusCode::NOT_MODIFIED } else { self.status };
        let headers = response.headers_mut();
        headers.clone_from(&self.headers);
        headers.insert(AGE, (self.initial_age_s + self.fetched.elapsed().as_secs()).into());
        headers.append(
            CACHE_STATUS,
            match occasion {
                Occasion::Load => const { HeaderValue::from_static("botbuster; hit; detail=load") },
                Occasion::Outage => const { HeaderValue::from_static("botbuster; hit; detail=outage") },
            },
        );
        response
    }

    /// Whether a conditional request says that its client has this already (RFC 9110, section 13.2.2).
    fn is_known_to(&self, request: &Conditions) -> bool {
        fn opaque(tag: &[u8]) -> &[u8] {
            tag.strip_prefix(b"W/").unwrap_or(tag)
        }
        if let Some(tags) = &request.if_none_match {
            let own = opaque(self.headers.last(ETAG));
            let mut tags = tags.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
            return tags.any(|tag| tag == b"*" || (!own.is_empty() && opaque(tag) == own));
        }
        request.if_modified_since.as_ref().is_some_and(|time| Some(time) == self.headers.get(LAST_MODIFIED))
    }
}
