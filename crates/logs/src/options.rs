//! What the user has said about how to read a log.

use std::net::IpAddr;

use jiff::tz::TimeZone;

use crate::addresses::is_private;
use crate::formats::{Choice, LogFormat};
use crate::networks::Networks;
use crate::roles::FieldNames;

#[derive(Clone, Default)]
pub struct Options {
    pub format: LogFormat,
    pub fields: FieldNames,
    pub trusted_proxies: Networks,
    /// The zone of a time that gives none; the machine's own if `None`.
    pub time_zone: Option<TimeZone>,
    /// Whether `02/03/2026` is in March, if the user said.
    pub day_first: Option<bool>,
}

impl Options {
    /// With no trusted proxy, a forwarded address is found only so that the user can be told of it.
    pub(crate) fn may_be_proxy(&self, peer: IpAddr) -> bool {
        if self.trusted_proxies.is_empty() { is_private(peer) } else { self.trusted_proxies.contains(peer) }
    }

    /// Whether a pasted format, with the fields that are named, describes a request.
    pub fn check(&self) -> Result<(), String> {
        match &self.format.choice {
            Choice::Pasted(template) => template.choose(&self.fields).map(drop),
            _ => Ok(()),
        }
    }
}
