//! Where an application listens, and how to reach it.

use std::path::PathBuf;
use std::str::FromStr;
use std::{fmt, io};

use hyper::Uri;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::mpsc::UnboundedSender;

/// What a pipe in memory holds before its writer must wait.
const PIPE_BYTES: usize = 64 << 10;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

#[derive(Clone, Debug)]
pub enum Upstream {
    /// A host or an address, and a port.
    Tcp(String),
    /// The same, with TLS.
    Tls(String),
    Unix(PathBuf),
    /// An application in this process, which is sent its end of each new connection.
    InMemory(UnboundedSender<DuplexStream>),
}

impl Upstream {
    /// With no handshake yet.
    pub(super) async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        Ok(match self {
            Self::Tcp(address) | Self::Tls(address) => {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                Box::new(stream)
            }
            Self::Unix(path) => Box::new(UnixStream::connect(path).await?),
            Self::InMemory(application) => {
                let (ours, theirs) = tokio::io::duplex(PIPE_BYTES);
                application.send(theirs).map_err(|_| io::ErrorKind::ConnectionRefused)?;
                Box::new(ours)
            }
        })
    }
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
        let (kind, usual_port): (fn(String) -> Self, u16) = match url.scheme_str() {
            Some("http") => (Self::Tcp, 80),
            Some("https") => (Self::Tls, 443),
            _ => return Err(wrong("is neither HTTP nor HTTPS")),
        };
        let port = authority.port_u16().or((authority.as_str() == authority.host()).then_some(usual_port));
        match (url.path_and_query().map_or("/", |rest| rest.as_str()), port) {
            ("/", Some(port @ 1..)) if !authority.as_str().contains('@') => {
                Ok(kind(format!("{}:{port}", authority.host())))
            }
            ("/", _) => Err(wrong("has no valid host and port")),
            _ => Err(wrong("has a path, and the proxy passes each path on as it is")),
        }
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "http://{address}"),
            Self::Tls(address) => write!(f, "https://{address}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::InMemory(_) => f.write_str("memory"),
        }
    }
}

#[test]
fn an_upstream_is_a_url_or_a_socket() {
    let read = |text: &str| text.parse::<Upstream>().map(|upstream| upstream.to_string());
    for (text, upstream) in [
        ("3000", "http://127.0.0.1:3000"),
        ("app:3000", "http://app:3000"),
        ("http://app/", "http://app:80"),
        ("https://app", "https://app:443"),
        ("http://[::1]:81", "http://[::1]:81"),
        ("unix:///run/app.sock", "unix:/run/app.sock"),
    ] {
        assert_eq!(read(text).as_deref(), Ok(upstream));
    }
    for wrong in ["ftp://app", "http://app/blog", "http://app:99999", "http://a:b@app", "", "unix:", "0"] {
        assert!(read(wrong).is_err(), "{wrong}");
    }
}
