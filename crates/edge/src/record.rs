//! What is noted of each request when it ends: for the history and the detector, and in the access log.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use botbuster_access::Ruling;
use botbuster_access::target::as_logged;
use botbuster_core::Trait;
use botbuster_logs::handling::{Group, Handling, Outcome};
use botbuster_logs::{Peer, Request, ja4};
use hyper::body::Body;
use jiff::Timestamp;

use crate::access_log::AccessLog;
use crate::gate::note_refusal;
use crate::http::Response;
use crate::visit::Visit;

/// nginx's status for a client that left before its response.
pub const CLIENT_CLOSED: u16 = 499;

/// Takes each request that has ended. It must not keep the caller waiting.
pub trait Recorder: Send + Sync {
    /// `is_untrusted_forward` if the request named a client, and was not believed.
    fn record(&self, request: &Request<'_>, is_untrusted_forward: bool);
}

/// Where records go.
pub struct Sinks {
    pub recorder: Arc<dyn Recorder>,
    pub access_log: Arc<AccessLog>,
}

/// It is written when it is dropped, so a request whose client has left is noted too.
pub struct RequestRecord {
    sinks: Arc<Sinks>,
    began: Instant,
    pub visit: Visit,
    pub is_untrusted_forward: bool,
    pub is_tls: bool,
    /// Where the proxy serves one site, the detector is not told the host, so that made-up hosts mean nothing.
    pub tells_host: bool,
    pub ruling: Option<Ruling>,
    pub handling: Handling,
    /// The application has been given it, so its status says how it ended.
    pub is_forwarded: bool,
    pub status: u16,
    pub bytes: u64,
    pub application_time: Option<Duration>,
}

impl RequestRecord {
    pub fn new(visit: Visit, sinks: Arc<Sinks>) -> Self {
        let (is_untrusted_forward, tells_host, ruling, is_forwarded, bytes, application_time) = Default::default();
        // One that ends before it is decided on is malformed.
        let handling = Handling { group: Group::Unwanted, ..Handling::new(Outcome::Refused) };
        let (began, status) = (Instant::now(), CLIENT_CLOSED);
        Self {
            sinks,
            began,
            visit,
            is_untrusted_forward,
            is_tls: false,
            tells_host,
            ruling,
            handling,
            is_forwarded,
            status,
            bytes,
            application_time,
        }
    }

    /// Notes a response of our own, and gives it back.
    pub fn responded(mut self, response: Response) -> Response {
        (self.status, self.bytes) = (response.status().as_u16(), response.body().size_hint().lower());
        response
    }

    pub fn responded_from_cache(mut self, response: Response) -> Response {
        (self.handling.outcome, self.is_forwarded) = (Outcome::Cached, false);
        self.responded(response)
    }

    /// Notes that `ruling` keeps it from the application.
    pub fn turn_away(&mut self, ruling: Ruling) {
        (self.ruling, self.is_forwarded) = (Some(ruling), false);
        note_refusal(&mut self.handling, ruling);
    }

    /// Combined, with the host in front as in Apache's `vhost_combined`, and the times behind as nginx's manual labels them.
    fn line(&self, request: &Request<'_>, now: Timestamp) -> std::io::Result<Vec<u8>> {
        let host = self.visit.text(Trait::Host);
        let is_name = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_".contains(byte);
        // An address here could be taken for the client's.
        let is_plain = host.iter().all(is_name) && host.iter().any(u8::is_ascii_alphabetic);
        let mut line = Vec::from(if is_plain { host } else { b"unnamed" });
        let port = if self.is_tls { 443 } else { 80 };
        write!(line, ":{port} {} - - [{}] \"", self.visit.address, now.strftime("%d/%b/%Y:%H:%M:%S +0000"))?;
        escape(&mut line, &[request.method, request.target, request.protocol].join(&b' '))?;
        write!(line, "\" {} {}", self.status, self.bytes)?;
        for value in [request.referer, request.agent] {
            line.extend(b" \"");
            escape(&mut line, if value.is_empty() { b"-" } else { value })?;
            line.push(b'"');
        }
        let application = self.application_time.map_or("-".into(), |time| format!("{:.3}", time.as_secs_f64()));
        write!(line, " rt={:.3} urt=\"{application}\"", self.began.elapsed().as_secs_f64())?;
        match self.ruling {
            Some(Ruling { decision, reason }) => write!(line, " decision={} reason={reason}", decision.name())?,
            None => write!(line, " decision=- reason=-")?,
        }
        let cache = if self.handling.outcome == Outcome::Cached { "hit" } else { "-" };
        write!(line, " cache={cache} {}", self.handling)?;
        if !request.ja4.is_empty() {
            line.extend(ja4::LABEL.iter().chain(request.ja4));
        }
        line.push(b'\n');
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

impl Drop for RequestRecord {
    fn drop(&mut self) {
        if self.is_forwarded {
            self.handling.outcome = Outcome::of_application(self.status, Some(self.began.elapsed().as_secs_f64()));
        }
        let (now, visit) = (Timestamp::now(), &self.visit);
        let request = Request {
            host: if self.tells_host { visit.text(Trait::Host) } else { b"" },
            agent: as_logged(visit.agent()),
            referer: as_logged(visit.text(Trait::Referer)),
            protocol: visit.text(Trait::Protocol),
            ja4: visit.text(Trait::Ja4),
            status: self.status,
            handling: Some(self.handling),
            response_micros: self.application_time.map(|time| time.as_micros().try_into().unwrap_or(u32::MAX)),
            ..Request::new(now.as_microsecond(), Peer::Address(visit.address), visit.method(), visit.target())
        };
        self.sinks.recorder.record(&request, self.is_untrusted_forward);
        if self.sinks.access_log.is_on()
            && let Ok(line) = self.line(&request, now)
        {
            self.sinks.access_log.add(&line);
        }
    }
}
