//! A request as the gate judges it. All of it but the address is the client's text.

use std::borrow::Cow;
use std::net::IpAddr;

use botbuster_access::{claims_to_be_search_engine, target};
use botbuster_core::governor::Credential;
use botbuster_core::{Client, Trait};
use hyper::HeaderMap;
use hyper::header::{ACCEPT, ACCEPT_ENCODING, ACCEPT_LANGUAGE, ORIGIN, REFERER, UPGRADE_INSECURE_REQUESTS, USER_AGENT};

use crate::http::{HeadersExt, cookies};
use crate::language::Language;
use crate::shown::Shown;

pub const PASS_COOKIE: &str = "botbuster";
/// A request with this parameter asks to be let by without solving. The gate answers it, so the site never sees it.
pub const CONTINUE_PARAMETER: &str = "botbuster-continue";
/// A request whose query is this parameter asks for the pages' script. The gate answers that too.
pub const SCRIPT_PARAMETER: &str = "botbuster-script";
/// The pages of earlier releases ask the same here.
const CONTINUE_PATH: &[u8] = b"/.botbuster/continue";
/// Files that mostly cost a server next to nothing.
const ASSET_EXTENSIONS: [&str; 12] =
    [".css", ".js", ".mjs", ".png", ".jpg", ".jpeg", ".gif", ".webp", ".avif", ".svg", ".ico", ".woff2"];
/// Libraries that fetch HTML for a script add one of these.
const SCRIPT_HEADERS: [&str; 4] = ["x-requested-with", "hx-request", "turbo-frame", "x-turbo-request-id"];
/// Enough for the texts of most requests.
const USUAL_TEXT_BYTES: usize = 320;
/// Values of the cookie that are tried.
const MAX_COOKIES: usize = 4;

pub struct Visit {
    pub address: IpAddr,
    pub client: Client,
    /// The texts of its traits, one after the other, and where each is. It is `None` if a web server has not told it.
    texts: Vec<u8>,
    places: [Option<(u32, u32)>; Trait::ALL.len()],
    /// The target as the server will route it, if that is not how it was sent.
    normalized: Option<Vec<u8>>,
    /// A browser is opening a page, and so can show a challenge.
    pub is_page: bool,
    /// The browser says that a person opens it in a tab, and was not sent by another site. A challenge will be seen.
    pub is_surely_seen: bool,
    pub is_same_site: bool,
    /// It is a browser's form, whose `Origin` is that of its referer.
    pub has_referers_origin: bool,
    /// A browser's `Accept-Language` takes up the first so many bytes of `texts`. Only a page of ours needs it read.
    language_bytes: usize,
    /// The values of the gate's cookie. A neighbouring site can add one.
    pub cookies: Vec<String>,
    /// Its sessions and tokens. It is `None` at the gate, which never sees the responses that show what those are worth.
    pub shown: Option<Shown>,
    /// Its body is too large or too slow to be read before it is sent on.
    pub is_upload: bool,
}

impl Visit {
    /// It has the traits that the arguments give. [`Self::tell`] adds the others.
    pub fn new(address: IpAddr, ipv6_prefix: u8, method: &[u8], target: &[u8], headers: &HeaderMap) -> Self {
        let own = |pair| Some(str::from_utf8(pair).ok()?.strip_prefix(PASS_COOKIE)?.strip_prefix('=')?.into());
        let (target, is_page) = (target::without_origin(target), is_page(headers));
        let site = if is_page { headers.last("sec-fetch-site") } else { b"" };
        let is_in_a_tab = || headers.last("sec-fetch-dest") == b"document" && !headers.contains_key("sec-purpose");
        let languages = if is_page { headers.last(ACCEPT_LANGUAGE) } else { b"" };
        let past_origin = || headers.last(REFERER).strip_prefix(headers.get(ORIGIN)?.as_bytes());
        let mut visit = Self {
            address,
            client: Client::address(address, ipv6_prefix),
            texts: Vec::with_capacity(USUAL_TEXT_BYTES),
            places: Default::default(),
            normalized: if let Cow::Owned(other) = target::normalized(&target) { Some(other) } else { None },
            is_page,
            is_surely_seen: is_page && site != b"cross-site" && is_in_a_tab(),
            is_same_site: matches!(site, b"same-origin" | b"same-site"),
            has_referers_origin: is_page
                && method != b"GET"
                && past_origin().is_some_and(|rest| rest.starts_with(b"/")),
            language_bytes: languages.len(),
            cookies: cookies(headers).filter_map(own).take(MAX_COOKIES).collect(),
            shown: None,
            is_upload: false,
        };
        visit.texts.extend_from_slice(languages);
        visit.tell(Trait::Method, method);
        visit.tell(Trait::Target, &target);
        visit.tell(Trait::Agent, headers.last(USER_AGENT));
        visit.tell(Trait::Referer, headers.last(REFERER));
        visit
    }

    pub fn tell(&mut self, part: Trait, text: &[u8]) {
        let start = self.texts.len() as u32;
        self.texts.extend_from_slice(text);
        self.places[part as usize] = Some((start, self.texts.len() as u32));
    }

    pub fn is_told(&self, part: Trait) -> bool {
        self.places[part as usize].is_some()
    }

    pub fn text(&self, part: Trait) -> &[u8] {
        self.places[part as usize].map_or(&[], |(start, end)| &self.texts[start as usize..end as usize])
    }

    pub fn method(&self) -> &[u8] {
        self.text(Trait::Method)
    }

    /// The path and query, as they were sent.
    pub fn target(&self) -> &[u8] {
        self.text(Trait::Target)
    }

    pub fn agent(&self) -> &[u8] {
        self.text(Trait::Agent)
    }

    /// That which a browser wants a page in, if we have it.
    pub fn language(&self) -> Option<Language> {
        Language::preferred(&self.texts[..self.language_bytes])
    }

    pub fn normalized(&self) -> &[u8] {
        self.normalized.as_deref().unwrap_or(self.target())
    }

    pub fn path(&self) -> &[u8] {
        target::split(self.normalized()).0
    }

    pub fn credential(&self) -> Option<Credential> {
        self.shown.as_ref()?.credential
    }

    pub fn has_form(&self) -> bool {
        !matches!(self.method(), b"GET" | b"HEAD")
    }

    /// A search engine may ask for pages as a browser does, and must not index a challenge.
    pub fn can_be_challenged(&self) -> bool {
        self.is_page && !claims_to_be_search_engine(self.agent())
    }

    pub fn is_asset(&self) -> bool {
        asset_extension(self.path()).is_some()
    }

    /// Whether its path is one of `paths`, which are [normalized](target::normalized), or below one that ends with a slash.
    pub fn is_among(&self, paths: &[String]) -> bool {
        let path = self.path();
        let is_listed = |listed: &String| {
            let listed = listed.as_bytes();
            path == listed || (listed.ends_with(b"/") && path.starts_with(listed))
        };
        paths.iter().any(is_listed) && target::is_unambiguous(self.target())
    }

    /// If it asks to be let by without solving, the challenge that it was shown.
    pub fn waived_challenge(&self) -> Option<String> {
        match self.path() {
            CONTINUE_PATH => Some(self.parameter("challenge").unwrap_or_default()),
            // The page's form puts it first.
            _ if target::split(self.target()).1.get(1..)?.starts_with(CONTINUE_PARAMETER.as_bytes()) => {
                self.parameter(CONTINUE_PARAMETER)
            }
            _ => None,
        }
    }

    pub fn asks_for_script(&self) -> bool {
        let query = target::split(self.target()).1.get(1..).unwrap_or_default();
        query.strip_prefix(SCRIPT_PARAMETER.as_bytes()).is_some_and(|rest| rest.starts_with(b"=")) && !self.has_form()
    }

    /// The decoded value of `name` in its query.
    pub fn parameter(&self, name: &str) -> Option<String> {
        let query = target::split(self.target()).1.get(1..)?;
        form_urlencoded::parse(query).find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }
}

/// Which of the assets' extensions `path` has, as a number.
pub fn asset_extension(path: &[u8]) -> Option<usize> {
    ASSET_EXTENSIONS.iter().position(|extension| path.ends_with(extension.as_bytes()))
}

fn is_page(headers: &HeaderMap) -> bool {
    // Feed readers say Mozilla too, but they do not ask for HTML first.
    if !headers.last(ACCEPT).starts_with(b"text/html") {
        return false;
    }
    // Browsers send this when they open a page, also on plain HTTP, and never for a script.
    let is_opening = headers.contains_key(UPGRADE_INSECURE_REQUESTS);
    match headers.last("sec-fetch-dest") {
        b"document" | b"iframe" | b"frame" => true,
        // A service worker opens pages so.
        b"empty" => is_opening || headers.last("sec-fetch-mode") == b"navigate",
        b"" => {
            let is_from_a_page = headers.contains_key(REFERER) && headers.contains_key(ACCEPT_ENCODING);
            let is_from_a_script = is_from_a_page || SCRIPT_HEADERS.iter().any(|name| headers.contains_key(*name));
            // Every browser takes other types too. A program that fetches a link's preview may ask for HTML alone.
            is_opening || (!is_from_a_script && headers.last(ACCEPT).contains(&b','))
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
    let headers = HeaderMap::new();
    let is_asset = |target: &str| Visit::new([192, 0, 2, 1].into(), 64, b"GET", target.as_bytes(), &headers).is_asset();
    assert_eq!(["/app.js?v=1", "/search?q=x.css"].map(is_asset), [true, false]);
}
