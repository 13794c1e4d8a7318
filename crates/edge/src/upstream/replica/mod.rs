//! One running copy of an application: its keep-alive connections, how busy it is, and whether it works.

mod link;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use botbuster_access::target::bare_host;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use rustls::{CertificateError, Error};
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;
use tracing::{info, warn};

use super::address::{Stream, Upstream};
use super::trust::Trust;
use crate::occasional::Occasional;
use crate::shards::Shards;
pub use link::Link;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Where another replica could take the request, there is time for one lost packet and no more.
const CONNECT_TIMEOUT_AMONG_OTHERS: Duration = Duration::from_secs(2);
/// Some servers close an idle connection after 2 s, and a form that is sent just then cannot be sent again.
/// In others an idle connection holds a worker.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
pub const MAX_IDLE: usize = 1024;
/// One that fails at once looks the least busy, and would draw every request. A single failure may be the request's fault.
const FAILURES_IN_A_ROW: u32 = 3;
const LEFT_OUT_FOR: Duration = Duration::from_secs(5);

pub enum ConnectError {
    Unreachable,
    /// It takes connections, but the TLS handshake fails.
    Untrusted,
}

pub struct Replica {
    upstream: Upstream,
    has_others: bool,
    /// With the host of its URL.
    tls: Option<(TlsConnector, ServerName<'static>)>,
    /// Each with the time when it fell idle, the oldest first. Anyone's request may go over these.
    idle: Shards<Vec<(Box<Link>, Instant)>>,
    requests: AtomicUsize,
    unreachable_since: Mutex<Option<Instant>>,
    failures: AtomicU32,
    left_out_until: Mutex<Option<Instant>>,
    warning: Occasional,
}

/// Counts one request at a replica, for as long as it lives.
pub struct Busy(pub Arc<Replica>);

impl Busy {
    pub fn new(replica: &Arc<Replica>) -> Self {
        replica.requests.fetch_add(1, Relaxed);
        Self(replica.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.requests.fetch_sub(1, Relaxed);
    }
}

impl Replica {
    pub fn new(upstream: Upstream, has_others: bool, trust: &Arc<Trust>) -> Self {
        let tls = match &upstream {
            Upstream::Tls(address) => server_name(address.as_bytes()),
            _ => None,
        };
        let tls = tls.and_then(|own| Some((trust.connector(own.clone()).ok()?, own)));
        let (idle, requests, unreachable_since, failures, left_out_until) = Default::default();
        let warning = Occasional::new();
        Self { upstream, has_others, tls, idle, requests, unreachable_since, failures, left_out_until, warning }
    }

    /// The lowest is chosen: one that works, and of those the least busy.
    pub fn load(&self) -> impl Ord + use<> {
        let is_left_out = self.left_out_until.lock().is_some_and(|until| Instant::now() < until);
        (self.unreachable_since().is_some(), is_left_out, self.requests.load(Relaxed))
    }

    pub fn unreachable_since(&self) -> Option<Instant> {
        *self.unreachable_since.lock()
    }

    /// The name that a TLS connection for `host` asks for. A URL that has only an address leaves that to the request.
    fn name_for(&self, host: &[u8]) -> Option<ServerName<'static>> {
        let (_, own) = self.tls.as_ref()?;
        let of_request = || server_name(host).filter(|name| matches!(name, ServerName::DnsName(_)));
        Some(matches!(own, ServerName::IpAddress(_)).then(of_request).flatten().unwrap_or_else(|| own.clone()))
    }

    /// A connection for `host` that is open, as far as is known. It was verified for one name, and serves no other.
    pub fn take(self: &Arc<Self>, host: &[u8]) -> Option<Box<Link>> {
        let name = self.name_for(host);
        loop {
            let mut idle = self.idle.of_this_thread();
            let place = idle.iter().rposition(|(link, _)| link.name == name)?;
            let (mut link, _) = idle.remove(place);
            drop(idle);
            if link.is_idle() {
                link.busy = Some(Busy::new(self));
                return Some(link);
            }
        }
    }

    pub fn put(&self, link: Box<Link>) {
        let mut idle = self.idle.of_this_thread();
        if idle.len() < MAX_IDLE {
            idle.push((link, Instant::now()));
        }
    }

    pub fn close_idle(&self) {
        self.idle.each().for_each(|mut idle| idle.retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT));
    }

    pub async fn connect(self: &Arc<Self>, host: &[u8]) -> Result<Box<Link>, ConnectError> {
        let (busy, name) = (Busy::new(self), self.name_for(host));
        let mut stream = self.knock().await.ok_or(ConnectError::Unreachable)?;
        if let Upstream::Tls(_) = self.upstream {
            stream = self.in_time(self.shake_hands(stream, name.clone())).await.map_err(|why| self.distrust(&why))?;
        }
        let mut link = Link::new(stream).await.map_err(|_| ConnectError::Unreachable)?;
        (link.name, link.busy) = (name, Some(busy));
        Ok(link)
    }

    async fn shake_hands(
        &self,
        stream: Box<dyn Stream>,
        name: Option<ServerName<'static>>,
    ) -> io::Result<Box<dyn Stream>> {
        let ((connector, _), name) =
            self.tls.as_ref().zip(name).ok_or(io::Error::other("its host is no valid name"))?;
        Ok(Box::new(connector.connect(name, stream).await?))
    }

    fn distrust(&self, error: &io::Error) -> ConnectError {
        let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
        let cure = match cause {
            // Anyone can make up a host, so this says nothing against the replica.
            Some(Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. })) => "",
            Some(Error::InvalidCertificate(_)) => ". Give its certificate, or its authority's, to --to-ca",
            _ => ". Check that it speaks HTTPS on that port",
        };
        if !cure.is_empty() {
            self.note_result(false);
        }
        self.warning.run(|| warn!("no TLS connection to {}: {error}{cure}", self.upstream));
        ConnectError::Untrusted
    }

    /// Connects, and says why that fails, once for each time that the replica goes away.
    pub async fn knock(&self) -> Option<Box<dyn Stream>> {
        let connected = self.in_time(self.upstream.connect()).await;
        let mut unreachable_since = self.unreachable_since.lock();
        match &connected {
            Ok(_) if unreachable_since.take().is_some() && self.has_others => info!("{} is back", self.upstream),
            Err(error) if unreachable_since.is_none() => {
                *unreachable_since = Some(Instant::now());
                warn!("cannot connect to {}: {error}", self.upstream);
            }
            _ => {}
        }
        connected.ok()
    }

    async fn in_time<T>(&self, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let time = if self.has_others { CONNECT_TIMEOUT_AMONG_OTHERS } else { CONNECT_TIMEOUT };
        timeout(time, step).await.unwrap_or_else(|late| Err(late.into()))
    }

    pub fn note_result(&self, has_worked: bool) {
        if !self.has_others {
            return;
        } else if has_worked {
            return self.failures.store(0, Relaxed);
        }
        let failures = self.failures.fetch_add(1, Relaxed).saturating_add(1);
        if failures >= FAILURES_IN_A_ROW {
            *self.left_out_until.lock() = Some(Instant::now() + LEFT_OUT_FOR);
        }
        if failures == FAILURES_IN_A_ROW {
            self.warning.run(|| warn!("{} fails its requests, and is left out until it serves one", self.upstream));
        }
    }
}

/// `host` may have a port.
fn server_name(host: &[u8]) -> Option<ServerName<'static>> {
    let host = bare_host(host);
    Some(ServerName::try_from(str::from_utf8(&host).ok()?.trim_matches(['[', ']'])).ok()?.to_owned())
}
