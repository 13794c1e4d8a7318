//! The sessions and tokens of one request, as hashes.

use botbuster_core::governor::Credential;

/// What a request showed, until its response comes.
#[derive(Default)]
pub struct Shown {
    /// Whose cookies these are: the host, where the proxy serves several.
    pub scope: Box<[u8]>,
    pub cookies: Vec<Cookie>,
    /// The hash of its `Authorization`.
    pub token: Option<u64>,
    /// It has nothing by which the application could know its sender.
    pub is_bare: bool,
    /// Its body has a field for a password.
    pub has_password: bool,
    pub credential: Option<Credential>,
}

/// Hashes of its name, and of its name with its value.
#[derive(Clone, Copy)]
pub struct Cookie {
    pub name: u64,
    pub pair: u64,
}
