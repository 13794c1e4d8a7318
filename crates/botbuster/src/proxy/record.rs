//! What is noted of each request when it ends: for the detector, and in the access log.

use std::io::Write;
use std::time::{Duration, Instant};

use botbuster_logs::{Peer, Request};
use jiff::Timestamp;

use super::access_log::AccessLog;
use super::head::{Destination, Sender};
use crate::feed::Journal;
use crate::http1::{Reply, RequestHead};
use crate::policy::target::as_logged;

/// It is written when it is dropped, so a request whose client has left is noted too.
pub struct Record<'a> {
    journal: &'a Journal,
    /// If that is on, the access log and the time when the request came.
    log: Option<(&'a AccessLog, Instant)>,
    head: &'a RequestHead<'a>,
    sender: &'a Sender,
    destination: Option<&'a Destination<'a>>,
    /// For the detector. It stays empty where the proxy serves one site, so that made-up hosts mean nothing.
    pub host: &'a [u8],
    pub status: u16,
    pub bytes: u64,
    pub application_time: Option<Duration>,
}

impl<'a> Record<'a> {
    /// nginx's status for a client that left before its answer.
    pub const HUNG_UP: u16 = 499;

    pub fn new(
        journal: &'a Journal,
        log: &'a AccessLog,
        head: &'a RequestHead<'a>,
        sender: &'a Sender,
        destination: Option<&'a Destination<'a>>,
    ) -> Self {
        let (log, status) = (log.is_on().then(|| (log, Instant::now())), Self::HUNG_UP);
        Self { journal, log, head, sender, destination, host: b"", status, bytes: 0, application_time: None }
    }

    /// Notes an answer of our own, and gives it back.
    pub fn answered(mut self, reply: Reply) -> Reply {
        (self.status, self.bytes) = (reply.status.as_u16(), reply.body.len() as u64);
        reply
    }

    /// Combined, with the host in front as in Apache's `vhost_combined`, and the times behind as nginx's manual labels them.
    fn line(&self, request: &Request<'_>, began: Instant, now: Timestamp) -> std::io::Result<Vec<u8>> {
        let host = self.destination.map_or("", Destination::host_name);
        let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        // An address here could be taken for the client's.
        let is_plain = host.bytes().all(is_name) && host.bytes().any(|byte| byte.is_ascii_alphabetic());
        let (host, time) = (if is_plain { host } else { "unnamed" }, now.strftime("%d/%b/%Y:%H:%M:%S +0000"));
        let mut line = Vec::new();
        write!(line, "{host}:80 {} - - [{time}] \"{} ", self.sender.client, self.head.method)?;
        escape(&mut line, request.target)?;
        write!(line, " {}\" {} {}", self.head.protocol(), self.status, self.bytes)?;
        for value in [request.referer, request.agent] {
            line.extend(b" \"");
            escape(&mut line, if value.is_empty() { b"-" } else { value })?;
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

impl Drop for Record<'_> {
    fn drop(&mut self) {
        let (now, head) = (Timestamp::now(), self.head);
        let request = Request {
            micros: now.as_microsecond(),
            client: Peer::Address(self.sender.client),
            method: head.method.as_bytes(),
            target: self.destination.map_or(head.target, |destination| &destination.target).as_bytes(),
            host: self.host,
            agent: as_logged(head.headers.last("user-agent")),
            referer: as_logged(head.headers.last("referer")),
            protocol: head.protocol().as_bytes(),
            log: b"",
            status: self.status,
            response_micros: self.application_time.map(|time| time.as_micros().try_into().unwrap_or(u32::MAX)),
        };
        self.journal.add(&request, self.sender.is_untrusted_forward);
        if let Some((log, began)) = self.log
            && let Ok(line) = self.line(&request, began, now)
        {
            log.add(&line);
        }
    }
}
