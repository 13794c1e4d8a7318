//! Finds the stylesheets, scripts and pictures that a page needs, so that its copy is never served without them.

use std::io::Read;

use flate2::read::GzDecoder;
use html5gum::{Token, Tokenizer};
use hyper::HeaderMap;
use hyper::header::{CONTENT_ENCODING, CONTENT_TYPE};
use url::{Position, Url};

use super::copy::Copy;
use super::key::Key;
use crate::http::HeadersExt;

/// So much of a page is read. Its stylesheets are named at the start.
const READ_BYTES: usize = 256 << 10;
const MAX_ASSETS: usize = 32;

/// Each with how much it matters, in times the page itself: a page with no styles is of little use.
pub fn named_by(page: &Key, copy: &Copy) -> Vec<(Key, f64)> {
    let base = Url::parse(&format!(
        "http://{}{}",
        String::from_utf8_lossy(page.host()),
        String::from_utf8_lossy(page.target())
    ));
    let (Ok(base), true) = (base, copy.headers.last(CONTENT_TYPE).starts_with(b"text/html")) else { return Vec::new() };
    let mut unpacked = Vec::new();
    let html = match copy.headers.last(CONTENT_ENCODING) {
        b"gzip" => GzDecoder::new(&copy.body[..])
            .take(READ_BYTES as u64)
            .read_to_end(&mut unpacked)
            .map_or(&[][..], |_| &unpacked),
        _ => &copy.body[..copy.body.len().min(READ_BYTES)],
    };
    let asset = |token| {
        let Token::StartTag(tag) = token else { return None };
        let attribute =
            |name: &str| tag.attributes.get(name.as_bytes()).map(|value| String::from_utf8_lossy(value).into_owned());
        let (address, weight) = match &tag.name[..] {
            b"link" if attribute("rel")?.to_ascii_lowercase().contains("stylesheet") => (attribute("href")?, 2.0),
            b"script" => (attribute("src")?, 0.9),
            b"img" => (attribute("src")?, 0.5),
            _ => return None,
        };
        let url = base.join(&address).ok().filter(|url| url.host() == base.host() && url.port() == base.port())?;
        Some((page.of_asset(url[Position::BeforePath..Position::AfterQuery].as_bytes())?, weight))
    };
    Tokenizer::new(html).flatten().filter_map(asset).take(MAX_ASSETS).collect()
}

/// Anyone who can write a comment can name an address as a picture's. Only a true asset is copied for that.
pub fn is_asset(headers: &HeaderMap) -> bool {
    let kinds = ["text/css", "text/javascript", "application/javascript", "application/x-javascript", "image/"];
    kinds.iter().any(|kind| headers.last(CONTENT_TYPE).starts_with(kind.as_bytes()))
}
