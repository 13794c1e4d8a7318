//! One request with its traits and its outcome, and the [`Selector`] that picks requests by their traits.

mod networks;
mod selector;
mod traits;

use memchr::memchr;
use serde::{Deserialize, Serialize};

use crate::Client;
pub(crate) use selector::Matcher;
pub use selector::{PatternError, Selector, SelectorSet};
pub use traits::{Comparison, Trait};

/// One line of an access log. All of it but the time, the client and the outcome is the client's text.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request<'a> {
    /// Seconds since 1970 (UTC).
    pub time: i64,
    /// Who sent it.
    pub client: Client,
    /// The HTTP method.
    pub method: &'a [u8],
    /// The path and query.
    pub target: &'a [u8],
    /// The virtual host; empty if the log has none.
    pub host: &'a [u8],
    /// The user agent. It is free to forge, so it may narrow a rule, and never gets a client banned or spared.
    pub agent: &'a [u8],
    /// The `Referer` header, which is as free to forge.
    pub referer: &'a [u8],
    /// Such as `HTTP/1.1`.
    pub protocol: &'a [u8],
    /// The JA4 fingerprint of its TLS handshake, if that is known. Like the agent, it may narrow a rule and bans nobody.
    pub ja4: &'a [u8],
    /// Where a line has no host, the name of its log, if there are several. Its load is then followed as a host's is.
    pub log: &'a [u8],
    /// How long the answer took, if the log says.
    pub seconds: Option<f32>,
    /// The response's status; 0 if the log has none. A flood is one whatever the server answers.
    pub status: u16,
    /// What became of it, if a proxy or a gate before the application says so.
    pub outcome: Option<Outcome>,
    /// It showed that proxy or gate a solved challenge.
    pub has_pass: bool,
    /// That proxy or gate had more requests at the time than the application could work on.
    pub met_strain: bool,
}

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Outcome {
    /// The application answered it.
    Served,
    /// A cache answered it in the application's place.
    Cached,
    /// Its client was asked to solve a challenge first.
    Challenged,
    /// It was kept from the application, for want of room or by a ban or a rule.
    Refused,
    /// The application gave an error, or no answer in time.
    Failed,
}

impl<'a> Request<'a> {
    /// A request with no other trait, and no outcome.
    #[inline]
    pub fn new(time: i64, client: Client, method: &'a [u8], target: &'a [u8]) -> Self {
        Self {
            time,
            client,
            method,
            target,
            host: b"",
            agent: b"",
            referer: b"",
            protocol: b"",
            ja4: b"",
            log: b"",
            seconds: None,
            status: 0,
            outcome: None,
            has_pass: false,
            met_strain: false,
        }
    }

    /// One of its traits.
    pub fn text(&self, part: Trait) -> &'a [u8] {
        match part {
            Trait::Method => self.method,
            Trait::Target => self.target,
            Trait::Agent => self.agent,
            Trait::Host => self.host,
            Trait::Referer => self.referer,
            Trait::Protocol => self.protocol,
            Trait::Ja4 => self.ja4,
        }
    }

    /// Sets one of its traits.
    pub fn set_text(&mut self, part: Trait, text: &'a [u8]) {
        *match part {
            Trait::Method => &mut self.method,
            Trait::Target => &mut self.target,
            Trait::Agent => &mut self.agent,
            Trait::Host => &mut self.host,
            Trait::Referer => &mut self.referer,
            Trait::Protocol => &mut self.protocol,
            Trait::Ja4 => &mut self.ja4,
        } = text;
    }

    pub(crate) fn path(&self) -> &'a [u8] {
        &self.target[..memchr(b'?', self.target).unwrap_or(self.target.len())]
    }
}
