//! An HTTP listener that holds under a flood: a long backlog, time-outs, and a cap on connections.

mod connections;
mod stream;
mod threads;

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::{Body, Bytes};
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::server::conn::http1;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;

use connections::Connections;
pub use connections::{Activity, Phase};
use stream::Watched;
pub use threads::Threads;

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: u32 = 65_535;
/// Files that are kept for logs, the state and the like.
const SPARE_FILES: u64 = 256;
/// The pause after a failure to accept, which is mostly for want of files.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq)]
pub struct Settings {
    pub address: SocketAddr,
    pub max_connections: usize,
    pub max_head_bytes: usize,
    /// Room for this many is made for each request.
    pub max_headers: usize,
    /// Drop a header that is not valid, and take the request. A proxy must not, as it would pass on another request.
    pub is_lenient: bool,
}

/// The other end of a connection.
#[derive(Clone)]
pub struct Peer {
    pub address: SocketAddr,
    pub activity: Arc<Activity>,
}

impl Peer {
    pub fn ip(&self) -> IpAddr {
        self.address.ip().to_canonical()
    }
}

pub trait Handler: Send + Sync + 'static {
    fn handle(self: Arc<Self>, request: Request<Incoming>, peer: Peer) -> impl Future<Output = Response<Body>> + Send;
}

/// Dropping it closes the port and the idle connections. Answers that are under way go on.
pub struct Listener {
    pub settings: Settings,
    /// With the port that was chosen, if `settings` left that open.
    pub address: SocketAddr,
    connections: Arc<Connections>,
    stop: watch::Sender<bool>,
}

impl Listener {
    pub fn start(settings: Settings, handler: Arc<impl Handler>, threads: &Threads) -> io::Result<Self> {
        let _context = threads.first().enter();
        let socket = if settings.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(settings.address)?;
        let listener = socket.listen(BACKLOG)?;
        let (connections, (stop, stopped)) = (Connections::start(cap(settings.max_connections)), watch::channel(false));
        let address = listener.local_addr()?;
        tokio::spawn(accept(listener, settings, connections.clone(), handler, threads.clone(), stopped));
        Ok(Self { settings, address, connections, stop })
    }

    pub fn set_max_connections(&mut self, most: usize) {
        self.settings.max_connections = most;
        self.connections.set_cap(cap(most));
    }

    /// Takes no more connections, and no more requests on those that it has.
    pub fn close(&self) {
        self.stop.send_replace(true);
    }

    /// Whether any connection is left, tunnels apart.
    pub fn is_busy(&self) -> bool {
        self.connections.is_busy()
    }

    /// The cause and the cure, if it has had to refuse connections of late.
    pub fn problem(&self) -> Option<String> {
        let (address, cap) = (self.address, self.connections.cap());
        let cure = if cap < self.settings.max_connections { "the hard limit on open files" } else { "max_connections" };
        self.connections
            .is_refusing()
            .then(|| format!("{address} refuses connections, since all {cap} are busy. Raise {cure}"))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.close();
    }
}

/// As many of `wanted` connections as there are files for. Service managers give 1,024, and allow far more.
fn cap(wanted: usize) -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    // Each connection may need a second file, towards the application.
    let room = (files - SPARE_FILES.min(files / 2)) / 2;
    wanted.min(room.try_into().unwrap_or(usize::MAX))
}

async fn accept(
    listener: TcpListener,
    settings: Settings,
    connections: Arc<Connections>,
    handler: Arc<impl Handler>,
    threads: Threads,
    mut stopped: watch::Receiver<bool>,
) {
    for thread in threads.in_turn() {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = stopped.changed() => return,
        };
        // The socket must be watched by the thread that will serve it.
        let moved = |(stream, address): (TcpStream, SocketAddr)| {
            let _context = thread.enter();
            Ok((TcpStream::from_std(stream.into_std()?)?, address))
        };
        match accepted.and_then(moved) {
            Ok((stream, address)) => {
                if let Some(activity) = connections.add() {
                    thread.spawn(converse(
                        stream,
                        Peer { address, activity },
                        settings,
                        handler.clone(),
                        stopped.clone(),
                    ));
                }
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(_) => {
                connections.make_room();
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn converse(
    stream: TcpStream,
    peer: Peer,
    settings: Settings,
    handler: Arc<impl Handler>,
    mut stopped: watch::Receiver<bool>,
) {
    _ = stream.set_nodelay(true);
    let stream = TokioIo::new(Watched::new(stream, peer.activity.clone()));
    let service = hyper::service::service_fn(move |request| {
        let (handler, peer) = (handler.clone(), peer.clone());
        peer.activity.enter(Phase::Answering);
        // Boxed, so that an idle connection does not hold room for it.
        Box::pin(async move {
            let activity = peer.activity.clone();
            Ok::<_, Infallible>(handler.handle(request, peer).await.map(|body| Answering { body, activity }))
        })
    });
    let mut builder = http1::Builder::new();
    builder
        .max_buf_size(settings.max_head_bytes)
        .max_headers(settings.max_headers)
        .ignore_invalid_headers(settings.is_lenient);
    builder.title_case_headers(true);
    let mut connection = pin!(builder.serve_connection(stream, service).with_upgrades());
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        _ = stopped.changed() => connection.as_mut().graceful_shutdown(),
    }
    _ = connection.await;
}

/// An answer's body, at whose end the connection is idle.
struct Answering {
    body: Body,
    activity: Arc<Activity>,
}

impl hyper::body::Body for Answering {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Answering {
    fn drop(&mut self) {
        self.activity.enter(Phase::Idle);
    }
}
