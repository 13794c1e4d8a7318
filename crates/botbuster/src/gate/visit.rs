//! The request that the gate decides on. All of it but the address is the client's text.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};

use botbuster_core::Client;

use super::pass::COOKIE;
use crate::http1::Headers;
use crate::policy::{claims_to_be_search_engine, target};

/// A request with this parameter asks to be let by without solving. The gate answers it, so the site never sees it.
pub const CONTINUE_PARAMETER: &str = "botbuster-continue";
/// The pages of earlier releases ask the same here.
const CONTINUE_PATH: &[u8] = b"/.botbuster/continue";
/// Files that mostly cost a server next to nothing.
const STATIC_ENDINGS: [&str; 12] =
    [".css", ".js", ".mjs", ".png", ".jpg", ".jpeg", ".gif", ".webp", ".avif", ".svg", ".ico", ".woff2"];
/// Libraries that fetch HTML for a script add one of these.
const SCRIPT_HEADERS: [&str; 4] = ["x-requested-with", "hx-request", "turbo-frame", "x-turbo-request-id"];
/// Values of the cookie that are tried.
const MAX_COOKIES: usize = 4;

pub struct Visit<'a> {
    pub address: IpAddr,
    pub client: Client,
    pub method: &'a [u8],
    /// The path and query as they were sent, and as the server will route them.
    pub target: Cow<'a, [u8]>,
    pub routed: Cow<'a, [u8]>,
    pub agent: &'a [u8],
    pub referer: &'a [u8],
    /// These two are `None` if the web server does not tell them.
    pub host: Option<Cow<'a, [u8]>>,
    pub protocol: Option<&'a [u8]>,
    /// A browser is opening a page, and so can show a challenge.
    pub is_page: bool,
    /// The browser says that a person opens it in a tab, and was not sent by another site. A challenge will be seen.
    pub is_surely_seen: bool,
    pub is_same_site: bool,
    pub is_websocket: bool,
    /// The values of the gate's cookie. A neighbouring site can add one.
    pub cookies: Vec<&'a str>,
}

/// The rightmost address in X-Forwarded-For that is not a trusted proxy's. A client can write those before it.
pub fn forwarded_client(headers: &Headers<'_>, is_trusted: impl Fn(IpAddr) -> bool) -> Option<IpAddr> {
    let lines = headers.values("x-forwarded-for").rev();
    let address = |hop: &str| hop.parse().or_else(|_| hop.parse().map(|socket: SocketAddr| socket.ip())).ok();
    let mut nearest = None;
    for hop in lines.flat_map(|line| line.rsplit(|&byte| byte == b',')) {
        let Some(hop) = str::from_utf8(hop).ok().and_then(|hop| address(hop.trim())) else { break };
        nearest = Some(hop.to_canonical());
        if !is_trusted(hop.to_canonical()) {
            break;
        }
    }
    nearest
}

impl<'a> Visit<'a> {
    pub fn new(address: IpAddr, ipv6_prefix: u8, method: &'a [u8], target: &'a [u8], headers: &Headers<'a>) -> Self {
        let pairs = headers.values("cookie").flat_map(|line| line.split(|&byte| byte == b';'));
        let own = |pair: &'a [u8]| str::from_utf8(pair).ok()?.trim().strip_prefix(COOKIE)?.strip_prefix('=');
        let target = target::without_origin(target);
        let routed = match target {
            Cow::Borrowed(target) => target::routed(target),
            Cow::Owned(ref target) => target::routed(target).into_owned().into(),
        };
        let (is_page, site) = (is_page(headers), headers.last("sec-fetch-site"));
        let is_in_a_tab = || headers.last("sec-fetch-dest") == b"document" && !headers.has("sec-purpose");
        Self {
            address,
            client: Client::address(address, ipv6_prefix),
            method,
            target,
            routed,
            agent: headers.last("user-agent"),
            referer: headers.last("referer"),
            host: None,
            protocol: None,
            is_page,
            is_surely_seen: is_page && site != b"cross-site" && is_in_a_tab(),
            is_same_site: matches!(site, b"same-origin" | b"same-site"),
            is_websocket: headers.has("sec-websocket-key"),
            cookies: pairs.filter_map(own).take(MAX_COOKIES).collect(),
        }
    }

    pub fn path(&self) -> &[u8] {
        target::split(&self.routed).0
    }

    pub fn has_form(&self) -> bool {
        !matches!(self.method, b"GET" | b"HEAD")
    }

    /// A search engine may ask for pages as a browser does, and must not index a challenge.
    pub fn can_be_challenged(&self) -> bool {
        self.is_page && !claims_to_be_search_engine(self.agent)
    }

    pub fn is_static(&self) -> bool {
        static_ending(self.path()).is_some()
    }

    /// Whether its path is one of `paths`, which are [routed](target::routed), or below one that ends with a slash.
    pub fn is_among(&self, paths: &[String]) -> bool {
        let path = self.path();
        let is_listed = |listed: &String| {
            let listed = listed.as_bytes();
            path == listed || (listed.ends_with(b"/") && path.starts_with(listed))
        };
        paths.iter().any(is_listed) && target::is_plain(&self.target)
    }

    /// If it asks to be let by without solving, the challenge that it was shown.
    pub fn waived_challenge(&self) -> Option<String> {
        match self.path() {
            CONTINUE_PATH => Some(self.parameter("challenge").unwrap_or_default()),
            // The page's form puts it first.
            _ if target::split(&self.target).1.get(1..)?.starts_with(CONTINUE_PARAMETER.as_bytes()) => {
                self.parameter(CONTINUE_PARAMETER)
            }
            _ => None,
        }
    }

    /// The decoded value of `name` in its query.
    pub fn parameter(&self, name: &str) -> Option<String> {
        let query = target::split(&self.target).1.get(1..)?;
        form_urlencoded::parse(query).find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }
}

/// Which of the usual files' endings `path` has, as a number.
pub fn static_ending(path: &[u8]) -> Option<usize> {
    STATIC_ENDINGS.iter().position(|ending| path.ends_with(ending.as_bytes()))
}

fn is_page(headers: &Headers<'_>) -> bool {
    // Feed readers say Mozilla too, but they do not ask for HTML first.
    if !headers.last("accept").starts_with(b"text/html") {
        return false;
    }
    // Browsers send this when they open a page, also on plain HTTP, and never for a script.
    let is_opening = headers.has("upgrade-insecure-requests");
    match headers.last("sec-fetch-dest") {
        b"document" | b"iframe" | b"frame" => true,
        // A service worker opens pages so.
        b"empty" => is_opening || headers.last("sec-fetch-mode") == b"navigate",
        b"" => {
            let is_from_a_page = headers.has("referer") && headers.has("accept-encoding");
            is_opening || !(is_from_a_page || SCRIPT_HEADERS.iter().any(|name| headers.has(name)))
        }
        _ => false,
    }
}

/// `target` if a browser would read it as a place on the same site, and otherwise the front page.
pub fn on_this_site(target: &str) -> &str {
    let is_local = target.starts_with('/') && !target[1..].starts_with(['/', '\\']);
    // Browsers drop tabs and line breaks before they read a URL.
    if is_local && target.bytes().all(|byte| byte.is_ascii_graphic()) { target } else { "/" }
}

#[test]
fn the_way_back_leads_only_to_the_same_site() {
    assert_eq!(on_this_site("/a/b?c=//d&e=%20"), "/a/b?c=//d&e=%20");
    for away in ["//evil.example", r"/\evil.example", "/\t/evil.example", "https://evil.example", "/a\r\nX: y", ""] {
        assert_eq!(on_this_site(away), "/");
    }
}

#[test]
fn a_file_is_known_by_its_path_and_not_its_query() {
    let headers = Headers::default();
    let is_static =
        |target: &str| Visit::new([192, 0, 2, 1].into(), 64, b"GET", target.as_bytes(), &headers).is_static();
    assert_eq!(["/app.js?v=1", "/search?q=x.css"].map(is_static), [true, false]);
}
