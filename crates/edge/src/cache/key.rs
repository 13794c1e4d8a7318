//! What a copy is a copy of. A fetch is built from its key and its variant alone.

use botbuster_access::target;
use bytes::Bytes;
use hyper::HeaderMap;
use hyper::header::{ACCEPT, ACCEPT_ENCODING, ACCEPT_LANGUAGE, HOST, HeaderName, USER_AGENT};

use crate::http::HeadersExt;
use crate::http::names::{FORWARDED_HOST, FORWARDED_PROTO};

/// MediaWiki's bundles of scripts have addresses of up to 2,000 bytes.
const MAX_KEY_BYTES: usize = 4 << 10;
const MAX_ACCEPT_BYTES: usize = 200;
pub const ACCEPT_PAGE: &[u8] = b"text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";
pub const ACCEPT_ANY: &[u8] = b"*/*";
/// These tell the application where it is reached, and so shape its links. Only a trusted proxy can have set them.
pub static ORIGIN_HEADERS: [HeaderName; 8] = [
    HOST,
    FORWARDED_HOST,
    FORWARDED_PROTO,
    HeaderName::from_static("x-forwarded-port"),
    HeaderName::from_static("x-forwarded-prefix"),
    HeaderName::from_static("x-forwarded-protocol"),
    HeaderName::from_static("x-forwarded-scheme"),
    HeaderName::from_static("x-forwarded-ssl"),
];
/// Parameters that advertisers, mailers and social networks add to a link. So does any that begins with `utm_`.
const TRACKING: [&str; 17] = [
    "fbclid",
    "gclid",
    "gclsrc",
    "dclid",
    "gbraid",
    "wbraid",
    "gad_source",
    "srsltid",
    "msclkid",
    "twclid",
    "ttclid",
    "yclid",
    "igshid",
    "mc_cid",
    "mc_eid",
    "_ga",
    "_gl",
];

/// Lines: the target, the value of each of [`ORIGIN_HEADERS`], and the kind of response that is asked for.
/// hyper lets no line end into any of them. Keys sort by their target, so a prefix is a range of them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(Bytes);

impl Key {
    /// `None` if it would be too long, or in doubt.
    pub fn of(target: &[u8], headers: &HeaderMap) -> Option<Self> {
        let accept = normal_accept(headers.last(ACCEPT))?;
        let mut text = Vec::with_capacity(target.len() + 160);
        push_without_tracking(&mut text, target);
        // One pass over the headers is quicker than a look-up for each name.
        let mut origin = [None; ORIGIN_HEADERS.len()];
        for (name, value) in headers {
            let place = ORIGIN_HEADERS.iter().position(|known| known == name);
            // Applications differ on which of two lines counts.
            if place.is_some_and(|place| origin[place].replace(value.as_bytes()).is_some()) {
                return None;
            }
        }
        for value in origin {
            text.push(b'\n');
            text.extend_from_slice(value.unwrap_or_default());
        }
        text.push(b'\n');
        text.extend_from_slice(accept);
        (text.len() <= MAX_KEY_BYTES).then(|| Self(text.into()))
    }

    /// That of an asset of this page, on the same site.
    pub fn of_asset(&self, target: &[u8]) -> Option<Self> {
        let mut own = Vec::new();
        push_without_tracking(&mut own, target);
        let lines = [&own[..]].into_iter().chain(self.origin()).chain([ACCEPT_ANY]);
        Some(Vec::from_iter(lines).join(&b'\n'))
            .filter(|text| text.len() <= MAX_KEY_BYTES)
            .map(|text| Self(text.into()))
    }

    /// It sorts before each key for `target`, and after all that sort before those.
    pub fn before_all_for(target: &[u8]) -> Self {
        let mut text = Vec::new();
        push_without_tracking(&mut text, target);
        Self(text.into())
    }

    fn lines(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.0.split(|&byte| byte == b'\n')
    }

    pub fn target(&self) -> &[u8] {
        self.lines().next().unwrap_or_default()
    }

    pub fn host(&self) -> &[u8] {
        self.lines().nth(1).unwrap_or_default()
    }

    /// The values of [`ORIGIN_HEADERS`]. One that was not sent is empty.
    pub fn origin(&self) -> impl Iterator<Item = &[u8]> {
        self.lines().skip(1).take(ORIGIN_HEADERS.len())
    }

    pub fn accept(&self) -> &[u8] {
        self.lines().next_back().unwrap_or_default()
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }
}

fn push_without_tracking(text: &mut Vec<u8>, target: &[u8]) {
    let (path, query) = target::split(target);
    text.extend_from_slice(path);
    let is_tracking = |pair: &[u8]| {
        let name = pair.split(|&byte| byte == b'=').next().unwrap_or_default();
        // Some applications also part parameters by a semicolon.
        !pair.contains(&b';') && (name.starts_with(b"utm_") || TRACKING.iter().any(|known| known.as_bytes() == name))
    };
    let pairs = query.get(1..).into_iter().flat_map(|query| query.split(|&byte| byte == b'&'));
    for (number, pair) in pairs.filter(|pair| !is_tracking(pair)).enumerate() {
        text.push(if number == 0 { b'?' } else { b'&' });
        text.extend_from_slice(pair);
    }
}

/// Many applications choose between HTML and JSON by `Accept` and do not say so, so it is always part of the key.
fn normal_accept(accept: &[u8]) -> Option<&[u8]> {
    let is_any =
        accept.is_empty() || [&b"*/*"[..], b"text/css", b"image/"].iter().any(|start| accept.starts_with(start));
    match accept {
        _ if accept.starts_with(b"text/html") => Some(ACCEPT_PAGE),
        _ if is_any => Some(ACCEPT_ANY),
        _ => Some(accept).filter(|accept| accept.len() <= MAX_ACCEPT_BYTES),
    }
}

/// A few normal values of what `Vary` may name. The default suits any client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Variant {
    pub takes_gzip: bool,
    pub is_mobile: bool,
    /// The first that is asked for, such as `de` or `pt-br`, with zeros after it.
    language: [u8; 7],
}

/// Which parts of a [`Variant`] a page depends on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vary {
    pub encoding: bool,
    pub agent: bool,
    pub language: bool,
}

impl Variant {
    pub fn of(headers: &HeaderMap) -> Self {
        let is_refused = |weight: &[u8]| weight.iter().all(|byte| b" ;qQ=0.".contains(byte)) && !weight.is_empty();
        let mut variant = Self {
            takes_gzip: headers
                .items(ACCEPT_ENCODING)
                .any(|it| it.strip_prefix(b"gzip").is_some_and(|it| !is_refused(it))),
            is_mobile: str::from_utf8(headers.last(USER_AGENT)).is_ok_and(|agent| agent.contains("Mobi")),
            ..Self::default()
        };
        let first =
            headers.last(ACCEPT_LANGUAGE).iter().take_while(|byte| byte.is_ascii_alphabetic() || **byte == b'-');
        variant.language.iter_mut().zip(first).for_each(|(own, byte)| *own = byte.to_ascii_lowercase());
        variant
    }

    pub fn as_far_as(self, vary: Vary) -> Self {
        let language = if vary.language { self.language } else { Default::default() };
        Self { takes_gzip: self.takes_gzip && vary.encoding, is_mobile: self.is_mobile && vary.agent, language }
    }

    pub fn language(&self) -> &[u8] {
        self.language.split(|&byte| byte == 0).next().unwrap_or_default()
    }

    pub fn uncompressed(self) -> Self {
        Self { takes_gzip: false, ..self }
    }
}

#[test]
fn only_tracking_is_left_out_of_a_target() {
    let kept = |target: &str| {
        String::from_utf8(Key::of(target.as_bytes(), &HeaderMap::new()).unwrap().target().into()).unwrap()
    };
    assert_eq!(["/a?utm_source=x&fbclid=1", "/a?gclid=1&b=2&utm_id&c"].map(kept), ["/a", "/a?b=2&c"]);
    for same in ["/a?", "/a?b=1&&a=2", "/a?utm_id=1;id=2", "/a?xfbclid=1", "/%61/../b"] {
        assert_eq!(kept(same), same);
    }
}
