//! What a login looks like from outside an application.

use botbuster_access::Conditions;
use botbuster_access::target::bare_host;
use botbuster_core::Trait;
use hyper::header::{CONTENT_TYPE, LOCATION, SET_COOKIE};
use hyper::{HeaderMap, StatusCode};

use crate::http::{HeadersExt, split_cookie};
use crate::ordinary::is_ordinary_cookie;
use crate::visit::Visit;

/// The shortest sessions in common use have 64 bits, in hexadecimal.
const SESSION_BYTES: usize = 16;
/// Parts of the names of cookies that are long, and are no session.
const NOT_SESSIONS: [&str; 9] = ["csrf", "xsrf", "flash", "message", "redirect", "name", "comment", "cart", "state"];
const LOGIN_WORDS: [&str; 11] =
    ["login", "log_in", "log-in", "signin", "sign_in", "sign-in", "session", "oauth", "callback", "two_factor", "2fa"];
const LOGOUT_WORDS: [&str; 6] = ["logout", "log_out", "log-out", "signout", "sign_out", "sign-out"];
/// Another site that has checked the password sends the browser back with one of these.
const PROOF_PARAMETERS: [&str; 3] = ["code", "ticket", "token"];
/// What applications put in a cookie that they remove.
const REMOVED_VALUES: [&[u8]; 5] = [b"", b"\"\"", b"deleted", b"%20", b"+"];
/// A login form is short, or has its password near the start.
const FORM_BYTES: usize = 4096;

fn has_any(text: &[u8], words: &[&str]) -> bool {
    words.iter().any(|word| text.windows(word.len()).any(|part| part.eq_ignore_ascii_case(word.as_bytes())))
}

pub fn may_be_session(name: &[u8], value: &[u8]) -> bool {
    value.len() >= SESSION_BYTES && !str::from_utf8(name).is_ok_and(is_ordinary_cookie) && !has_any(name, &NOT_SESSIONS)
}

/// Whether `pair` is one of the application's `login_cookies`, and not its removal.
pub fn is_login_cookie(pair: &[u8], login_cookies: &[String]) -> bool {
    let (name, value) = split_cookie(pair);
    Conditions::is_among(name, login_cookies) && !REMOVED_VALUES.contains(&value)
}

pub fn has_password(body: &[u8]) -> bool {
    has_any(&body[..body.len().min(FORM_BYTES)], &["passw", "pass=", "pwd"])
}

pub fn is_login_attempt(visit: &Visit, has_password: bool) -> bool {
    let brings_proof = || visit.has_form() || PROOF_PARAMETERS.iter().any(|name| visit.parameter(name).is_some());
    has_password || (has_any(visit.path(), &LOGIN_WORDS) && brings_proof())
}

/// A page that is only about logging out changes nothing.
pub fn is_logout(visit: &Visit, status: StatusCode, headers: &HeaderMap) -> bool {
    let has_acted = visit.has_form() || headers.contains_key(LOCATION) || headers.contains_key(SET_COOKIE);
    has_acted && status.as_u16() < 400 && has_any(visit.target(), &LOGOUT_WORDS)
}

/// Whether this is how a login that has worked is answered. One that has failed shows its form again, or leads back to it.
pub fn is_welcome(visit: &Visit, status: StatusCode, headers: &HeaderMap) -> bool {
    if !status.is_redirection() {
        return status.is_success() && !headers.last(CONTENT_TYPE).starts_with(b"text/html");
    }
    let (host, target) = match headers.last(LOCATION).splitn(4, |&byte| byte == b'/').collect::<Vec<_>>()[..] {
        [b"" | b"http:" | b"https:", b"", host, ref rest @ ..] => {
            (Some(host), rest.first().copied().unwrap_or_default())
        }
        _ => (None, headers.last(LOCATION)),
    };
    host.is_none_or(|host| *bare_host(host) == *visit.text(Trait::Host)) && !has_any(target, &LOGIN_WORDS)
}
