//! The request that a web server asks about. All of it but the address is the client's text.

use std::net::IpAddr;

use botbuster_core::Client;

/// Where a browser that cannot solve a challenge asks to be let by. The gate answers it, so the site never sees it.
pub const CONTINUE_PATH: &str = "/.botbuster/continue";
/// Files that cost a server next to nothing.
const STATIC_ENDINGS: [&str; 12] =
    [".css", ".js", ".mjs", ".png", ".jpg", ".jpeg", ".gif", ".webp", ".avif", ".svg", ".ico", ".woff2"];

pub struct Visit<'a> {
    pub address: IpAddr,
    pub client: Client,
    pub method: &'a [u8],
    pub target: &'a [u8],
    pub agent: &'a [u8],
    /// A browser is opening a page, and so can show a challenge.
    pub is_page: bool,
    /// Another site made the browser send it.
    pub is_cross_site: bool,
    /// The values of the gate's cookie. A neighbouring site can add one.
    pub cookies: Vec<&'a str>,
}

impl Visit<'_> {
    pub fn path(&self) -> &[u8] {
        self.target.split(|&byte| byte == b'?').next().unwrap_or_default()
    }

    pub fn is_static(&self) -> bool {
        STATIC_ENDINGS.iter().any(|ending| self.target.ends_with(ending.as_bytes()))
    }

    /// Whether its path is one of `paths`, or below one that ends with a slash.
    pub fn is_among(&self, paths: &[String]) -> bool {
        let path = self.path();
        // A server could read these as a way out of the folder.
        let is_plain = !path.windows(2).any(|pair| pair == b"..") && !path.iter().any(|byte| br"%;\".contains(byte));
        let is_listed = |listed: &String| {
            path == listed.as_bytes() || (listed.ends_with('/') && path.starts_with(listed.as_bytes()))
        };
        is_plain && paths.iter().any(is_listed)
    }

    /// The decoded value of `name` in its query.
    pub fn parameter(&self, name: &str) -> Option<String> {
        let query = self.target.splitn(2, |&byte| byte == b'?').nth(1)?;
        form_urlencoded::parse(query).find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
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
