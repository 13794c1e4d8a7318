//! Connections to one application, which are kept for a moment between requests.

use std::fmt;
use std::io;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use axum::body::Body;
use hyper::Uri;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tracing::warn;

use super::MAX_HEAD_BYTES;

const CONNECT_TIME: Duration = Duration::from_secs(10);
/// Some servers close an idle connection after 2 s, and a form that is sent just then cannot be sent again.
/// In others an idle connection holds a worker.
const IDLE_TIME: Duration = Duration::from_secs(1);
const MAX_IDLE: usize = 1024;
/// Each thread keeps its connections on a list of its own, as far as there are lists.
const LISTS: usize = 64;

pub type Connection = SendRequest<Body>;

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
    idle: [Mutex<Vec<(Connection, Instant)>>; LISTS],
    is_unreachable: AtomicBool,
}

impl Pool {
    /// Needs a Tokio context, in which the idle connections are closed.
    pub fn start(upstream: Upstream) -> Arc<Self> {
        let pool = Arc::new(Self {
            upstream,
            idle: std::array::from_fn(|_| Mutex::default()),
            is_unreachable: AtomicBool::new(false),
        });
        tokio::spawn(close_idle(Arc::downgrade(&pool)));
        pool
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(Connection, Instant)>> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static LIST: usize = THREADS.fetch_add(1, Ordering::Relaxed) % LISTS);
        self.idle[LIST.with(|list| *list)].lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// One that is open, as far as is known.
    pub async fn kept(&self) -> Option<Connection> {
        loop {
            let (mut connection, _) = self.idle().pop()?;
            if connection.ready().await.is_ok() {
                return Some(connection);
            }
        }
    }

    /// Its request and its answer must both have ended.
    pub fn keep(&self, connection: Connection) {
        let mut idle = self.idle();
        if idle.len() < MAX_IDLE && !connection.is_closed() {
            idle.push((connection, Instant::now()));
        }
    }

    /// Says why it fails, once for each time that the application goes away.
    pub async fn connect(&self) -> Option<Connection> {
        let connect = async {
            match &self.upstream {
                Upstream::Tcp(address) => {
                    let stream = TcpStream::connect(address).await?;
                    stream.set_nodelay(true)?;
                    speak_http(stream).await
                }
                Upstream::Unix(path) => speak_http(UnixStream::connect(path).await?).await,
            }
        };
        let connected = tokio::time::timeout(CONNECT_TIME, connect).await.unwrap_or_else(|late| Err(late.into()));
        let was_unreachable = self.is_unreachable.swap(connected.is_err(), Ordering::Relaxed);
        if !was_unreachable && let Err(error) = &connected {
            warn!("cannot connect to {}: {error}", self.upstream);
        }
        connected.ok()
    }
}

async fn speak_http(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> io::Result<Connection> {
    let mut builder = http1::Builder::new();
    builder.max_buf_size(MAX_HEAD_BYTES).title_case_headers(true);
    // Most requests are a head alone, which a plain write sends sooner.
    builder.writev(false);
    let (connection, driver) = builder.handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    tokio::spawn(driver.with_upgrades());
    Ok(connection)
}

async fn close_idle(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(IDLE_TIME / 4).await;
        let Some(pool) = pool.upgrade() else { return };
        for list in &pool.idle {
            list.lock().unwrap_or_else(PoisonError::into_inner).retain(|(_, since)| since.elapsed() < IDLE_TIME);
        }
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
