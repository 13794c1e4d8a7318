use std::time::Duration;

use botbuster_access::target;

use super::key::Key;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub is_enabled: bool,
    /// Prefixes of paths whose pages are the same for every anonymous visitor, whatever their headers say.
    /// One that ends with `$` is that path alone. One with a host before it holds for that host alone.
    pub public: Vec<String>,
    /// Prefixes that are left out of those. One that begins with `*` may stand anywhere in the target.
    pub private: Vec<String>,
    /// A page that gives one of these cookies is never copied, since its visitor needs that cookie.
    pub private_cookies: Vec<String>,
    /// The names of further cookies and headers that say nothing of who a visitor is.
    pub ignore_cookies: Vec<String>,
    pub ignore_headers: Vec<String>,
    /// While the application cannot answer, a copy is served up to this age.
    pub outage_max_age: Duration,
    pub max_bytes: usize,
    pub max_copy_bytes: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            is_enabled: true,
            public: Vec::new(),
            private: Vec::new(),
            private_cookies: Vec::new(),
            ignore_cookies: Vec::new(),
            ignore_headers: Vec::new(),
            // An outage that begins in the evening is often found in the morning.
            outage_max_age: Duration::from_secs(24 * 3600),
            max_bytes: 128 << 20,
            max_copy_bytes: 4 << 20,
        }
    }
}

impl Settings {
    /// Like an allowance, it needs a path that every server reads alike.
    pub(super) fn is_public(&self, key: &Key) -> bool {
        let sent = key.target();
        let is_named = |entry: &String| {
            let (host, prefix) = split_host(entry);
            (host.is_empty() || *target::bare_host(key.host()) == *host.as_bytes()) && is_under(sent, prefix)
        };
        let is_left_out = |entry: &String| match entry.strip_prefix('*') {
            Some(text) => String::from_utf8_lossy(&target::normalized(sent)).contains(text),
            None => is_under(sent, entry),
        };
        self.public.iter().any(is_named) && target::is_unambiguous(sent) && !self.private.iter().any(is_left_out)
    }
}

/// The host of a public path, which may be empty, and its prefix.
pub(super) fn split_host(entry: &str) -> (&str, &str) {
    entry.split_at(entry.find('/').unwrap_or(0))
}

/// Whether the path of the target `sent` begins with `prefix`, in any spelling of either.
pub fn is_under(sent: &[u8], prefix: &str) -> bool {
    let sent = target::normalized(sent);
    match prefix.strip_suffix('$') {
        Some(exact) => target::split(&sent).0 == &*target::normalized(exact.as_bytes()),
        None => sent.starts_with(&target::normalized(prefix.as_bytes())),
    }
}

#[test]
fn a_path_is_public_on_its_own_host_and_outside_what_is_private() {
    let list = |texts: &[&str]| texts.iter().map(|text| text.to_string()).collect();
    let (public, private) = (list(&["/wiki/", "git.test/"]), list(&["/user/", "*/info/refs", "*Special:"]));
    let settings = Settings { public, private, ..Settings::default() };
    let is_public = |host: &'static str, target: &str| {
        let headers = [(hyper::header::HOST, hyper::header::HeaderValue::from_static(host))].into_iter().collect();
        settings.is_public(&Key::of(target.as_bytes(), &headers).unwrap())
    };
    assert!(is_public("a.test", "/wiki/Tea") && is_public("GIT.test:8080", "/team/tea"));
    assert!(!is_public("a.test", "/team/tea") && !is_public("a.test", "/wiki/Special%3ALog"));
    assert!(!is_public("git.test", "/%75ser/login") && !is_public("git.test", "/team/tea/info/refs?service=a"));
}
