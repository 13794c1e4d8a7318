//! A listener that holds under a flood: a long backlog, time-outs, and a cap on connections.

mod connection;
mod connections;
mod eviction;
mod serve;
mod shares;
mod stream;
mod threads;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use connection::Table;
pub use connection::{Connection, Phase};
pub use connections::ConnectionCounts;
use connections::Connections;
pub use serve::Service;
use serve::serve;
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
}

/// Dropping it closes the port and the idle connections. Responses that are under way go on.
pub struct Listener {
    pub settings: Settings,
    /// With the port that was chosen, if `settings` left that open.
    pub address: SocketAddr,
    connections: Arc<Connections>,
    accepting: AbortHandle,
}

impl Listener {
    pub fn start(settings: Settings, service: Arc<impl Service>, threads: &Threads) -> io::Result<Self> {
        let _context = threads.first().enter();
        let socket = if settings.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(settings.address)?;
        let listener = socket.listen(BACKLOG)?;
        let (connections, address) =
            (Connections::start(cap(settings.max_connections), &service), listener.local_addr()?);
        let accepting = tokio::spawn(accept(listener, connections.clone(), service, threads.clone())).abort_handle();
        Ok(Self { settings, address, connections, accepting })
    }

    pub fn set_max_connections(&mut self, most: usize) {
        self.settings.max_connections = most;
        self.connections.set_cap(cap(most));
    }

    /// Takes no more connections, and no more requests on those that it has.
    pub fn close(&self) {
        self.accepting.abort();
        self.connections.stopping.cancel();
    }

    /// Whether any connection is left, tunnels apart.
    pub fn is_busy(&self) -> bool {
        self.connections.is_busy()
    }

    /// The cause and the cure, if it has had to refuse connections of late.
    pub fn problem(&self) -> Option<String> {
        let (address, cap) = (self.address, self.connections.cap());
        let cure = if cap < self.settings.max_connections { "the hard limit on open files" } else { "max_connections" };
        let greedy = self.connections.greedy().map(|(client, held)| {
            format!(
                "{client} held {held} of the {cap} connections to {address}, and has lost some. Ban it, or if it is \
                 a proxy of yours, give it to --trusted-proxy"
            )
        });
        let full = || format!("{address} refuses connections, since all {cap} are busy. Raise {cure}");
        greedy.or_else(|| self.connections.is_refusing().then(full))
    }

    pub fn counts(&self) -> ConnectionCounts {
        self.connections.counts()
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

async fn accept(listener: TcpListener, connections: Arc<Connections>, service: Arc<impl Service>, threads: Threads) {
    for thread in threads.in_turn() {
        // The socket must be watched by the thread that will serve it.
        let moved = |(stream, address): (TcpStream, SocketAddr)| {
            let _context = thread.enter();
            Ok((TcpStream::from_std(stream.into_std()?)?, address))
        };
        match listener.accept().await.and_then(moved) {
            Ok((stream, address)) => {
                if let Some(connection) = connections.add(address, service.client_at(address.ip().to_canonical())) {
                    _ = stream.set_nodelay(true);
                    connection.spawn(thread, serve(stream, connection.clone(), service.clone()));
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

/// Serves one connection from `peer` that no listener has accepted, such as a pipe in memory. Needs a Tokio context.
pub fn serve_one(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: SocketAddr,
    service: Arc<impl Service>,
) {
    if let Some(connection) = Connections::start(usize::MAX, &service).add(peer, service.client_at(peer.ip())) {
        connection.spawn(&Handle::current(), serve(stream, connection.clone(), service));
    }
}
