use std::time::Duration;

use botbuster_access::target;

#[derive(Clone, PartialEq)]
pub struct Settings {
    pub is_enabled: bool,
    /// Prefixes of paths whose pages are the same for every anonymous visitor, whatever their headers say.
    /// One that ends with `$` is that path alone.
    pub public: Vec<String>,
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
    pub(super) fn is_public(&self, sent: &[u8]) -> bool {
        !self.public.is_empty()
            && target::is_unambiguous(sent)
            && self.public.iter().any(|prefix| is_under(sent, prefix))
    }
}

/// Whether the path of the target `sent` begins with `prefix`, in any spelling of either.
pub fn is_under(sent: &[u8], prefix: &str) -> bool {
    let sent = target::normalized(sent);
    match prefix.strip_suffix('$') {
        Some(exact) => target::split(&sent).0 == &*target::normalized(exact.as_bytes()),
        None => sent.starts_with(&target::normalized(prefix.as_bytes())),
    }
}
