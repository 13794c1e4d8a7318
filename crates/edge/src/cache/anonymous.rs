//! Which requests a copy may answer: those that carry nothing by which an application could know their sender.
//!
//! Headers and cookies are listed by what is harmless, so whatever is not known here goes to the application.

use botbuster_access::Conditions;
use hyper::HeaderMap;

use super::settings::Settings;
use crate::http::{HeadersExt, cookies, split_cookie};
use crate::ordinary::{is_ordinary_cookie, is_ordinary_header};

pub fn is_harmless_header(name: &str, settings: &Settings) -> bool {
    is_ordinary_header(name) || settings.ignore_headers.iter().any(|ignored| ignored.eq_ignore_ascii_case(name))
}

/// The name of a header that may say who sends the request, or that asks for something else than the page.
pub fn telling_header<'a>(headers: &'a HeaderMap, settings: &Settings) -> Option<&'a str> {
    // A browser within an app names the app here, and a script that wants a fragment of the page says so.
    let is_an_apps = |name: &str| name == "x-requested-with" && headers.last(name).contains(&b'.');
    headers.keys().map(|name| name.as_str()).find(|name| !is_harmless_header(name, settings) && !is_an_apps(name))
}

/// The cookies that may be a session, each as `name=value`.
pub fn session_cookies<'a>(headers: &'a HeaderMap, settings: &Settings) -> impl Iterator<Item = &'a [u8]> {
    cookies(headers).filter(|pair| may_be_session(pair, settings))
}

pub fn may_be_session(pair: &[u8], settings: &Settings) -> bool {
    let name = split_cookie(pair).0;
    !str::from_utf8(name).is_ok_and(is_ordinary_cookie) && !Conditions::is_among(name, &settings.ignore_cookies)
}
