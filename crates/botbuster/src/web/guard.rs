//! Who may ask for what.

use std::fs::File;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::Result;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use subtle::ConstantTimeEq;

use super::{Refusal, Shared};

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const PAGE_HEADER: &str = "x-botbuster-page";

/// The token in `path`, which is made if need be.
pub fn token(path: &Path) -> Result<String> {
    if let Some(token) = std::fs::read_to_string(path).ok().filter(|token| !token.trim().is_empty()) {
        return Ok(token.trim().into());
    }
    let token = format!("{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?);
    writeln!(File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?, "{token}")?;
    Ok(token)
}

pub fn is_secret(given: &[u8], secret: &str) -> bool {
    given.ct_eq(secret.as_bytes()).into()
}

/// A change needs the token as a bearer, which a browser never adds by itself: so no other site can make one.
/// Reading needs no token from this machine, and takes it as a password from elsewhere. With that password
/// the dashboard may make changes too, since only its own script can add [`PAGE_HEADER`].
pub async fn guard(
    State(site): Shared,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    let headers = request.headers();
    let given = |scheme| headers.get(header::AUTHORIZATION)?.as_bytes().strip_prefix(scheme);
    let is_bearer = given(&b"Bearer "[..]).is_some_and(|token| is_secret(token, &site.token));
    let is_password = given(&b"Basic "[..]).and_then(|pair| BASE64_STANDARD.decode(pair).ok()).is_some_and(|pair| {
        pair.splitn(2, |&byte| byte == b':').nth(1).is_some_and(|password| is_secret(password, &site.token))
    });
    let only_reads = request.method().is_safe();
    let is_own_page = is_password && headers.contains_key(PAGE_HEADER);
    let mut response = if is_bearer || is_own_page || (only_reads && (is_password || is_local(peer, headers))) {
        next.run(request).await
    } else {
        let challenge = [(header::WWW_AUTHENTICATE, if only_reads { r#"Basic realm="botbuster""# } else { "Bearer" })];
        let why = match given(&b"Bearer "[..]) {
            Some(_) => "that token is wrong: the right one is in the file `token` in the state folder",
            None => "this needs the token, which is in the file `token` in the state folder",
        };
        (challenge, Refusal(StatusCode::UNAUTHORIZED, why.into())).into_response()
    };
    let always = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(always.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

/// A page that rebinds its own name to loopback still sends that name, and a proxy says that it is one.
pub fn is_local(peer: SocketAddr, headers: &HeaderMap) -> bool {
    let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let names_loopback = |host: Authority| {
        host.host() == "localhost"
            || host.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    };
    let proxied = ["x-forwarded-for", "x-real-ip", "forwarded"].iter().any(|name| headers.contains_key(*name));
    peer.ip().to_canonical().is_loopback() && host.is_some_and(names_loopback) && !proxied
}
