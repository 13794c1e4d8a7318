//! A listener that holds under a flood: a long backlog, time-outs, and a cap on connections.

mod connections;
mod stream;
mod threads;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::AbortHandle;

use connections::Connections;
pub use connections::{Activity, Phase};
pub use stream::Watched;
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
    /// Serves one connection to its end. It reads and writes through [`Watched`], and tells the activity each phase.
    fn converse(self: Arc<Self>, stream: TcpStream, peer: Peer) -> impl Future<Output = ()> + Send;
}

/// Dropping it closes the port and the idle connections. Answers that are under way go on.
pub struct Listener {
    pub settings: Settings,
    /// With the port that was chosen, if `settings` left that open.
    pub address: SocketAddr,
    connections: Arc<Connections>,
    accepting: AbortHandle,
}

impl Listener {
    pub fn start(settings: Settings, handler: Arc<impl Handler>, threads: &Threads) -> io::Result<Self> {
        let _context = threads.first().enter();
        let socket = if settings.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(settings.address)?;
        let listener = socket.listen(BACKLOG)?;
        let (connections, address) = (Connections::start(cap(settings.max_connections)), listener.local_addr()?);
        let accepting = tokio::spawn(accept(listener, connections.clone(), handler, threads.clone())).abort_handle();
        Ok(Self { settings, address, connections, accepting })
    }

    pub fn set_max_connections(&mut self, most: usize) {
        self.settings.max_connections = most;
        self.connections.set_cap(cap(most));
    }

    /// Takes no more connections, and no more requests on those that it has.
    pub fn close(&self) {
        self.accepting.abort();
        self.connections.stop();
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

async fn accept(listener: TcpListener, connections: Arc<Connections>, handler: Arc<impl Handler>, threads: Threads) {
    for thread in threads.in_turn() {
        // The socket must be watched by the thread that will serve it.
        let moved = |(stream, address): (TcpStream, SocketAddr)| {
            let _context = thread.enter();
            Ok((TcpStream::from_std(stream.into_std()?)?, address))
        };
        match listener.accept().await.and_then(moved) {
            Ok((stream, address)) => {
                if let Some(activity) = connections.add() {
                    thread.spawn(converse(stream, Peer { address, activity }, handler.clone()));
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

async fn converse(stream: TcpStream, peer: Peer, handler: Arc<impl Handler>) {
    let _booked = Booked(peer.activity.clone());
    _ = stream.set_nodelay(true);
    handler.converse(stream, peer).await;
}

/// Takes a connection off the books however it ends, by a panic too.
struct Booked(Arc<Activity>);

impl Drop for Booked {
    fn drop(&mut self) {
        self.0.end();
    }
}
