//! What is noted of each request when it ends: for the detector, and in the access log.

use std::io::Write;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use botbuster_logs::{Peer, Request};
use hyper::body::Body;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Response, Uri, Version};
use jiff::Timestamp;

use super::access_log::AccessLog;
use super::head::{Destination, Sender, protocol};
use crate::feed::Journal;
use crate::policy::target::as_logged;

/// It is written when it is dropped, so a request whose client has left is noted too.
pub struct Record {
    journal: Arc<Journal>,
    for_log: Option<ForLog>,
    client: IpAddr,
    is_untrusted_forward: bool,
    method: Method,
    target: Uri,
    agent: Option<HeaderValue>,
    referer: Option<HeaderValue>,
    version: Version,
    /// For the detector. It stays empty where the proxy serves one site, so that made-up hosts mean nothing.
    pub host: Vec<u8>,
    pub status: u16,
    pub bytes: u64,
    pub application_time: Option<Duration>,
}

/// What only the access log needs.
struct ForLog {
    log: Arc<AccessLog>,
    host: String,
    began: Instant,
}

impl Record {
    /// nginx's status for a client that left before its answer.
    pub const HUNG_UP: u16 = 499;

    pub fn new(
        journal: Arc<Journal>,
        log: &Arc<AccessLog>,
        head: &Parts,
        sender: &Sender,
        destination: Option<&Destination>,
    ) -> Self {
        let for_log = log.is_on().then(|| ForLog {
            log: log.clone(),
            host: destination.map_or("", Destination::host_name).into(),
            began: Instant::now(),
        });
        Self {
            journal,
            for_log,
            client: sender.client,
            is_untrusted_forward: sender.is_untrusted_forward,
            method: head.method.clone(),
            target: destination.map_or_else(|| head.uri.clone(), |destination| destination.target.clone().into()),
            agent: head.headers.get(header::USER_AGENT).cloned(),
            referer: head.headers.get(header::REFERER).cloned(),
            version: head.version,
            host: Vec::new(),
            status: Self::HUNG_UP,
            bytes: 0,
            application_time: None,
        }
    }

    /// Notes an answer that has no more to come, and gives it back.
    pub fn answered<B: Body>(mut self, response: Response<B>) -> Response<B> {
        (self.status, self.bytes) = (response.status().as_u16(), response.body().size_hint().lower());
        response
    }

    /// Combined, with the host in front as in Apache's `vhost_combined`, and the times behind as nginx's manual labels them.
    fn line(&self, ForLog { host, began, .. }: &ForLog, target: &[u8], now: Timestamp) -> std::io::Result<Vec<u8>> {
        let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        // An address here could be taken for the client's.
        let is_plain = host.bytes().all(is_name) && host.bytes().any(|byte| byte.is_ascii_alphabetic());
        let (host, time) = (if is_plain { host } else { "unnamed" }, now.strftime("%d/%b/%Y:%H:%M:%S +0000"));
        let mut line = Vec::new();
        write!(line, "{host}:80 {} - - [{time}] \"{} ", self.client, self.method)?;
        escape(&mut line, target)?;
        write!(line, " {:?}\" {} {}", self.version, self.status, self.bytes)?;
        for value in [&self.referer, &self.agent] {
            line.extend(b" \"");
            escape(&mut line, value.as_ref().map_or(b"-", HeaderValue::as_bytes))?;
            line.push(b'"');
        }
        let application = self.application_time.map_or("-".into(), |time| format!("{:.3}", time.as_secs_f64()));
        writeln!(line, " rt={:.3} urt=\"{application}\"", began.elapsed().as_secs_f64())?;
        Ok(line)
    }
}

/// As nginx does, so that a client's text ends no field and no line.
fn escape(line: &mut Vec<u8>, text: &[u8]) -> std::io::Result<()> {
    for &byte in text {
        match byte {
            b'"' | b'\\' | ..b' ' | 0x7f.. => write!(line, "\\x{byte:02X}")?,
            _ => line.push(byte),
        }
    }
    Ok(())
}

impl Drop for Record {
    fn drop(&mut self) {
        let (now, target) =
            (Timestamp::now(), self.target.path_and_query().map_or("-", |target| target.as_str()).as_bytes());
        let request = Request {
            micros: now.as_microsecond(),
            client: Peer::Address(self.client),
            method: self.method.as_str().as_bytes(),
            target,
            host: &self.host,
            agent: as_logged(self.agent.as_ref().map_or(b"", HeaderValue::as_bytes)),
            referer: as_logged(self.referer.as_ref().map_or(b"", HeaderValue::as_bytes)),
            protocol: protocol(self.version),
            log: b"",
            status: self.status,
            response_micros: self.application_time.map(|time| time.as_micros().try_into().unwrap_or(u32::MAX)),
        };
        self.journal.add(&request, self.is_untrusted_forward);
        if let Some(for_log) = &self.for_log
            && let Ok(line) = self.line(for_log, target, now)
        {
            for_log.log.add(&line);
        }
    }
}
