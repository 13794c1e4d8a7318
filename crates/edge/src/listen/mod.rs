//! A listener that holds under a flood: time-outs, and a cap on the connections of all its ports.

mod connection;
mod connections;
mod eviction;
mod frames;
mod http1;
mod http2;
mod opening;
mod service;
mod shares;
mod stream;
mod threads;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio_util::sync::DropGuard;

use crate::tls::Tls;
use connection::Table;
pub use connection::{Connection, Phase};
pub use connections::ConnectionCounts;
use connections::Connections;
use opening::Entrance;
pub use service::Service;
use stream::Socket;
pub use threads::Threads;

/// Files that are kept for logs, the state and the like.
const SPARE_FILES: u64 = 256;
/// The pause after a failure to accept, which is mostly for want of files.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

/// Dropping it closes its ports and the idle connections. Responses that are under way go on.
pub struct Listener<S> {
    service: Arc<S>,
    threads: Threads,
    max_connections: usize,
    connections: Arc<Connections>,
    /// Each stops taking connections when it is dropped.
    ports: Vec<(SocketAddr, DropGuard)>,
}

impl<S: Service> Listener<S> {
    /// It has no port yet.
    pub fn new(service: Arc<S>, threads: &Threads) -> Self {
        let _context = threads.first().enter();
        let connections = Connections::start(0, &service);
        Self { service, threads: threads.clone(), max_connections: 0, connections, ports: Vec::new() }
    }

    /// Takes connections from `sockets`, in place of those that it had. With a [`Tls`], a socket speaks HTTPS.
    pub fn listen(
        &mut self,
        sockets: Vec<(std::net::TcpListener, Option<Arc<Tls>>)>,
        max_connections: usize,
    ) -> io::Result<()> {
        let _context = self.threads.first().enter();
        self.max_connections = max_connections;
        self.connections.set_cap(cap(max_connections));
        let open = |(socket, tls): (std::net::TcpListener, _)| {
            socket.set_nonblocking(true)?;
            let (address, socket) = (socket.local_addr()?, TcpListener::from_std(socket)?);
            let entrance = Entrance { connections: self.connections.clone(), service: self.service.clone(), tls };
            let closed = self.connections.stopping.child_token();
            let accepting = accept(socket, Arc::new(entrance), self.threads.clone());
            tokio::spawn(closed.clone().run_until_cancelled_owned(accepting));
            Ok((address, closed.drop_guard()))
        };
        self.ports = sockets.into_iter().map(open).collect::<io::Result<_>>()?;
        Ok(())
    }

    /// Takes no more connections, and no more requests on those that it has.
    pub fn close(&self) {
        self.connections.stopping.cancel();
    }

    /// Whether a client would lose something if the process ended now. Event streams and tunnels never end, and do not count.
    pub fn is_busy(&self) -> bool {
        self.connections.is_busy()
    }

    /// Whether some such request began at least so many whole `seconds` ago.
    pub fn has_request_as_old_as(&self, seconds: u32) -> bool {
        self.connections.has_request_as_old_as(seconds)
    }

    /// The cause and the cure, if it has had to refuse connections of late.
    pub fn problem(&self) -> Option<String> {
        let (address, cap) = (self.ports.first()?.0, self.connections.cap());
        let cure = if cap < self.max_connections { "the hard limit on open files" } else { "max_connections" };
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

impl<S> Drop for Listener<S> {
    fn drop(&mut self) {
        self.connections.stopping.cancel();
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

async fn accept(socket: TcpListener, entrance: Arc<Entrance<impl Service>>, threads: Threads) {
    for thread in threads.in_turn() {
        // The socket must be watched by the thread that will serve it.
        let moved = |(stream, address): (TcpStream, SocketAddr)| {
            let _context = thread.enter();
            Ok((TcpStream::from_std(stream.into_std()?)?, address))
        };
        match socket.accept().await.and_then(moved) {
            Ok((stream, address)) => {
                _ = stream.set_nodelay(true);
                entrance.take(stream, address, thread);
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(_) => {
                entrance.connections.make_room();
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// Serves one connection from `peer` that no listener has accepted, such as a pipe in memory. Needs a Tokio context.
pub fn serve_one(stream: impl Socket, peer: SocketAddr, service: Arc<impl Service>) {
    let entrance = Entrance { connections: Connections::start(usize::MAX, &service), service, tls: None };
    Arc::new(entrance).take(stream, peer, &Handle::current());
}
