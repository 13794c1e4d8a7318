//! Which responses may be copied, by their status and their headers.

use botbuster_access::Conditions;
use hyper::header::{CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, PRAGMA, SET_COOKIE, VARY};
use hyper::{HeaderMap, StatusCode};

use super::anonymous::is_harmless_header;
use super::key::{ORIGIN_HEADERS, Vary};
use super::settings::Settings;
use crate::http::{HeadersExt, given_cookies, split_cookie};

/// Why a page has no copy, or a request was not answered from one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Obstacle {
    /// The request has credentials, or a header that is not known.
    Header,
    Cookie,
    /// Its sender has just changed something.
    Author,
    /// Too few clients have asked for it, or none of them has had it yet.
    Rare,
    /// `private`, `no-store` or `no-cache`.
    Private,
    SetCookie,
    Vary,
    Status,
    TooLarge,
    /// An event stream or a long poll.
    Stream,
}

impl Obstacle {
    pub const ALL: [Self; 10] = [
        Self::Header,
        Self::Cookie,
        Self::Author,
        Self::Rare,
        Self::Private,
        Self::SetCookie,
        Self::Vary,
        Self::Status,
        Self::TooLarge,
        Self::Stream,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Header => "header",
            Self::Cookie => "cookie",
            Self::Author => "author",
            Self::Rare => "rare",
            Self::Private => "private",
            Self::SetCookie => "set_cookie",
            Self::Vary => "vary",
            Self::Status => "status",
            Self::TooLarge => "too_large",
            Self::Stream => "stream",
        }
    }

    /// Whether it falls away if the operator says that the path is public.
    pub fn yields_to_public(self) -> bool {
        matches!(self, Self::Private | Self::SetCookie | Self::Vary)
    }
}

/// Whether a response says that its page is gone, or is no longer for everyone.
pub fn is_withdrawal(status: StatusCode) -> bool {
    matches!(status.as_u16(), 401 | 403 | 404 | 410 | 451)
}

pub fn gives_private_cookie(headers: &HeaderMap, settings: &Settings) -> bool {
    given_cookies(headers).any(|pair| Conditions::is_among(split_cookie(pair).0, &settings.private_cookies))
}

/// What a response depends on, and what stands in the way of a copy. An obstacle that never yields comes first.
pub fn examine(status: StatusCode, headers: &HeaderMap, settings: &Settings) -> (Vary, Option<Obstacle>) {
    let (vary, is_vary_known) = vary(headers, settings);
    let length = str::from_utf8(headers.last(CONTENT_LENGTH)).ok().and_then(|length| length.parse::<usize>().ok());
    let forbids = |directive: &[u8]| {
        let name = directive.split(|&byte| byte == b'=').next().unwrap_or_default().trim_ascii();
        ["private", "no-store", "no-cache"].iter().any(|known| known.as_bytes().eq_ignore_ascii_case(name))
    };
    let obstacle = match () {
        () if !matches!(status.as_u16(), 200 | 301 | 308) => Some(Obstacle::Status),
        () if gives_private_cookie(headers, settings) => Some(Obstacle::Status),
        () if headers.last(CONTENT_TYPE).starts_with(b"text/event-stream") => Some(Obstacle::Stream),
        () if length.is_some_and(|length| length > settings.max_copy_bytes) => Some(Obstacle::TooLarge),
        () if headers.items(CACHE_CONTROL).chain(headers.items(PRAGMA)).any(forbids) => Some(Obstacle::Private),
        () if headers.contains_key(SET_COOKIE) => Some(Obstacle::SetCookie),
        () if !is_vary_known => Some(Obstacle::Vary),
        () => None,
    };
    (vary, obstacle)
}

/// Also says whether all that `Vary` names is either in the key, or absent from each request that gets a copy.
fn vary(headers: &HeaderMap, settings: &Settings) -> (Vary, bool) {
    let (mut vary, mut is_known) = (Vary { encoding: headers.contains_key(CONTENT_ENCODING), ..Vary::default() }, true);
    for name in headers.items(VARY) {
        match &*String::from_utf8_lossy(name).to_ascii_lowercase() {
            "accept-encoding" => vary.encoding = true,
            "user-agent" => vary.agent = true,
            "accept-language" => vary.language = true,
            // A request with an Origin goes past a copy that names it.
            "accept" | "cookie" | "origin" | "x-requested-with" => {}
            name if ORIGIN_HEADERS.iter().any(|known| known == name) => {}
            name => is_known &= name != "*" && !is_harmless_header(name, settings),
        }
    }
    (vary, is_known)
}
