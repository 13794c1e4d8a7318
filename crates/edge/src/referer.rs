//! Gives a request back the referer that it had before a page of ours held it up.
//!
//! When a script asks for a page again, Chromium can name that page as the referer, or none. Our script has it name none
//! for a visitor from another site, and leaves a cookie: `1.SEAL.REFERER`, with the referer percent-encoded. The seal
//! shows that this client has sent just this request with just this referer, so the cookie can claim nothing new.

use botbuster_core::Trait;
use hyper::HeaderMap;
use hyper::header::{HeaderValue, ORIGIN, REFERER};

use crate::http::cookies;
use crate::visit::Visit;
use crate::visitors::Signer;

pub const REFERER_COOKIE: &str = "botbuster-referer";
const VERSION: &str = "1";
/// No host has this name, so no seal is the token of a login.
const SCOPE: &[u8] = b"/referer";
/// A longer referer is not kept, since its cookie goes with every request for a while.
const MAX_BYTES: usize = 1024;

/// The start of the cookie, for a page that holds up `visit`.
pub fn seal(signer: &Signer, visit: &Visit) -> Option<String> {
    let referer = visit.text(Trait::Referer);
    (1..=MAX_BYTES).contains(&referer.len()).then(|| seal_of(signer, visit, referer, visit.has_referers_origin))
}

fn seal_of(signer: &Signer, visit: &Visit, referer: &[u8], has_its_origin: bool) -> String {
    let (client, origin) = (visit.client.to_string(), [u8::from(has_its_origin)]);
    let host = visit.text(Trait::Host);
    // No header has a line break in it.
    let parts = [client.as_bytes(), visit.agent(), visit.method(), host, visit.target(), referer, &origin];
    format!("{VERSION}.{:x}.", signer.secret(SCOPE, &parts.join(&b'\n')))
}

/// If `visit` has the cookie and no referer, it gets the referer, and a form gets the `Origin` that it had too.
pub fn restore(signer: &Signer, visit: &mut Visit, headers: &mut HeaderMap) -> Option<()> {
    if !visit.is_page || headers.contains_key(REFERER) {
        return None;
    }
    let cookie = cookies(headers).find_map(|pair| pair.strip_prefix(REFERER_COOKIE.as_bytes())?.strip_prefix(b"="))?;
    let (referer, _) = form_urlencoded::parse(cookie.splitn(3, |&byte| byte == b'.').nth(2)?).next()?;
    let is_sealed = |&origin: &bool| cookie.starts_with(seal_of(signer, visit, referer.as_bytes(), origin).as_bytes());
    let had_origin = [false, true].into_iter().find(is_sealed)?;
    let origin = Vec::from_iter(referer.split('/').take(3)).join("/");
    let (referer, origin) = (HeaderValue::from_str(&referer).ok()?, HeaderValue::from_str(&origin).ok()?);
    visit.tell(Trait::Referer, referer.as_bytes());
    headers.insert(REFERER, referer);
    if had_origin {
        headers.insert(ORIGIN, origin);
    }
    Some(())
}

#[test]
fn only_the_referer_that_this_request_has_had_is_given_back() {
    let signer = Signer::new(&[7; 64]);
    let request = |last: u8, target: &str, lines: &[(&'static str, &str)]| {
        let lines = lines.iter().chain(&[("accept", "text/html,*/*")]);
        let headers = HeaderMap::from_iter(lines.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())));
        (Visit::new([192, 0, 2, last].into(), 64, b"POST", target.as_bytes(), &headers), headers)
    };
    let sealed = |origin| {
        let (visit, _) = request(1, "/pay", &[("referer", "https://b.example/?a=+"), ("origin", origin)]);
        format!("{REFERER_COOKIE}={}https%3A%2F%2Fb.example%2F%3Fa%3D%2B", seal(&signer, &visit).unwrap())
    };
    let restored = |last, target, cookie: &str| {
        let (mut visit, mut headers) = request(last, target, &[("cookie", cookie), ("origin", "null")]);
        restore(&signer, &mut visit, &mut headers);
        [REFERER, ORIGIN].map(|name| headers.get(name).map_or("", |value| value.to_str().unwrap()).to_string())
    };
    let cookie = sealed("https://b.example");
    assert_eq!(restored(1, "/pay", &cookie), ["https://b.example/?a=+", "https://b.example"]);
    assert_eq!(restored(1, "/pay", &sealed("null")), ["https://b.example/?a=+", "null"]);
    for (last, target, cookie) in [
        (2, "/pay", cookie.as_str()),
        (1, "/delete", &cookie),
        (1, "/pay", &cookie.replace("b.example", "a.example")),
        (1, "/pay", "botbuster-referer=1.."),
    ] {
        assert_eq!(restored(last, target, cookie), ["", "null"], "{last} {target} {cookie}");
    }
}
