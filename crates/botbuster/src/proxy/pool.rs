//! Connections to one application, which are kept for a moment between requests.

use std::fmt;
use std::path::PathBuf;
use std::pin::Pin;
use std::str::FromStr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use hyper::Uri;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep, sleep, timeout};
use tracing::warn;

use super::failure::Failure;
use crate::http1::Reader;
use crate::shards::Shards;

/// For the head of an answer. Long polls take up to a few minutes.
pub const ANSWER_TIME: Duration = Duration::from_secs(300);
const CONNECT_TIME: Duration = Duration::from_secs(10);
/// Some servers close an idle connection after 2 s, and a form that is sent just then cannot be sent again.
/// In others an idle connection holds a worker.
const IDLE_TIME: Duration = Duration::from_secs(1);
const MAX_IDLE: usize = 1024;

pub type FromApplication = Reader<Box<dyn AsyncRead + Unpin + Send>>;
pub type ToApplication = Box<dyn AsyncWrite + Unpin + Send>;

pub struct Connection {
    pub from: FromApplication,
    pub to: ToApplication,
    pub deadline: Deadline,
}

/// One timer that is put off for each request, which costs far less than a new one.
pub struct Deadline(Pin<Box<Sleep>>);

impl Deadline {
    /// Gives `work` the time that an answer may take.
    pub async fn limit<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Failure> {
        self.0.as_mut().reset(Instant::now() + ANSWER_TIME);
        tokio::select! {
            biased;
            done = work => Ok(done),
            () = &mut self.0 => Err(Failure::NoAnswer),
        }
    }
}

impl Connection {
    fn new(
        (from, to): (impl AsyncRead + Unpin + Send + 'static, impl AsyncWrite + Unpin + Send + 'static),
    ) -> Box<Self> {
        let deadline = Deadline(Box::pin(sleep(ANSWER_TIME)));
        Box::new(Self { from: Reader::new(Box::new(from)), to: Box::new(to), deadline })
    }

    /// Whether the application has neither closed it, nor sent more than its last answer. That would reach another client.
    fn is_silent(&mut self) -> bool {
        self.from.received.is_empty() && unconstrained(self.from.receive()).now_or_never().is_none()
    }
}

/// Where an application listens.
#[derive(Clone, Debug, PartialEq)]
pub enum Upstream {
    /// A host or an address, and a port.
    Tcp(String),
    Unix(PathBuf),
}

impl FromStr for Upstream {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("unix:").filter(|path| !path.is_empty()) {
            return Ok(Self::Unix(path.strip_prefix("//").unwrap_or(path).into()));
        }
        let wrong = |why: &str| format!("{text} {why}. Give one such as http://127.0.0.1:3000 or unix:/run/app.sock");
        let url = match text.parse::<u16>() {
            Ok(port) => format!("http://127.0.0.1:{port}"),
            Err(_) if text.contains("://") => text.into(),
            Err(_) => format!("http://{text}"),
        };
        let url: Uri = url.parse().map_err(|_| wrong("is no URL"))?;
        let authority =
            url.authority().filter(|authority| !authority.host().is_empty()).ok_or_else(|| wrong("names no host"))?;
        let port = authority.port_u16().or((authority.as_str() == authority.host()).then_some(80));
        match (url.scheme_str(), url.path_and_query().map_or("/", |rest| rest.as_str()), port) {
            (Some("http"), "/", Some(port @ 1..)) if !authority.as_str().contains('@') => {
                Ok(Self::Tcp(format!("{}:{port}", authority.host())))
            }
            (Some("http"), "/", _) => Err(wrong("has no valid host and port")),
            (Some("http"), ..) => Err(wrong("has a path, and the proxy passes each path on as it is")),
            _ => Err(wrong("is not plain HTTP, which is all that the proxy speaks to an application")),
        }
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "http://{address}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

pub struct Pool {
    upstream: Upstream,
    /// Each with the time when it fell idle, the oldest first.
    idle: Shards<Vec<(Box<Connection>, Instant)>>,
    is_unreachable: AtomicBool,
}

impl Pool {
    /// Needs a Tokio context, in which the idle connections are closed.
    pub fn start(upstream: Upstream) -> Arc<Self> {
        let pool = Arc::new(Self { upstream, idle: Shards::default(), is_unreachable: AtomicBool::new(false) });
        tokio::spawn(close_idle(Arc::downgrade(&pool)));
        pool
    }

    /// One that is open, as far as is known.
    pub fn kept(&self) -> Option<Box<Connection>> {
        loop {
            let (mut connection, _) = self.idle.of_this_thread().pop()?;
            if connection.is_silent() {
                return Some(connection);
            }
        }
    }

    /// Its request and its answer must both have ended.
    pub fn keep(&self, connection: Box<Connection>) {
        let mut idle = self.idle.of_this_thread();
        if idle.len() < MAX_IDLE {
            idle.push((connection, Instant::now()));
        }
    }

    /// Says why it fails, once for each time that the application goes away.
    pub async fn connect(&self) -> Option<Box<Connection>> {
        let connect = async {
            std::io::Result::Ok(match &self.upstream {
                Upstream::Tcp(address) => {
                    let stream = TcpStream::connect(address).await?;
                    stream.set_nodelay(true)?;
                    Connection::new(stream.into_split())
                }
                Upstream::Unix(path) => Connection::new(UnixStream::connect(path).await?.into_split()),
            })
        };
        let connected = timeout(CONNECT_TIME, connect).await.unwrap_or_else(|late| Err(late.into()));
        let was_unreachable = self.is_unreachable.swap(connected.is_err(), Ordering::Relaxed);
        if !was_unreachable && let Err(error) = &connected {
            warn!("cannot connect to {}: {error}", self.upstream);
        }
        connected.ok()
    }
}

async fn close_idle(pool: Weak<Pool>) {
    loop {
        sleep(IDLE_TIME / 4).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.idle.each().for_each(|mut idle| idle.retain(|(_, since)| since.elapsed() < IDLE_TIME));
    }
}

#[test]
fn an_upstream_is_plain_http_or_a_socket() {
    let read = |text: &str| text.parse::<Upstream>().map(|upstream| upstream.to_string());
    for (text, upstream) in [
        ("3000", "http://127.0.0.1:3000"),
        ("app:3000", "http://app:3000"),
        ("http://app/", "http://app:80"),
        ("http://[::1]:81", "http://[::1]:81"),
        ("unix:///run/app.sock", "unix:/run/app.sock"),
    ] {
        assert_eq!(read(text).as_deref(), Ok(upstream));
    }
    for wrong in ["https://app", "http://app/blog", "http://app:99999", "http://a:b@app", "", "unix:", "0"] {
        assert!(read(wrong).is_err(), "{wrong}");
    }
}
