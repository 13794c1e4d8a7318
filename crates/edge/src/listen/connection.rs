//! What one open connection is doing, and whose it is.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use botbuster_core::Client;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

/// Seconds for a request's headers, from the connection's start or their first byte.
const HEADERS_TIMEOUT_S: u32 = 15;
/// Seconds between two requests. nginx and most balancers keep a connection for 60, and it should be they who close it.
const IDLE_TIMEOUT_S: u32 = 65;
/// Seconds in which a client takes nothing of what is sent to it.
const SEND_TIMEOUT_S: u32 = 60;
/// A browser's headers fit in this many bytes. Larger ones that are unfinished are counted, since they take memory.
const LARGE_HEADERS_BYTES: usize = 8 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// It is new, or has begun to send a request's headers.
    Headers,
    Idle,
    /// The request's body is awaited.
    Upload,
    Responding,
    /// It carries another protocol, for good.
    Tunnel,
    /// The client has hung up, and the application is still at work.
    Orphaned,
    /// It has had its last response, and what it still sends is thrown away.
    Lingering,
}

/// What a connection counts against. Each `take` may close others to make room, and says whether there is any.
pub(super) trait Table: Send + Sync {
    /// Whole seconds.
    fn now(&self) -> u32;
    fn cap(&self) -> usize;
    fn take_share(&self, client: &Client) -> bool;
    fn release_share(&self, client: &Client);
    fn take_tunnel(&self, client: Option<&Client>) -> bool;
    fn release_tunnel(&self);
    fn take_large_headers(&self);
    fn release_large_headers(&self);
    fn remove(&self, number: u64);
}

/// A client's connection. It counts against the listener's cap until the last reference to it is dropped.
pub struct Connection {
    pub peer: SocketAddr,
    /// No other connection of its listener has had this.
    pub number: u64,
    /// Cancelled when the listener takes no more requests.
    pub(super) stopping: CancellationToken,
    all: Arc<dyn Table>,
    is_shared: bool,
    state: Mutex<State>,
}

struct State {
    phase: Phase,
    since: u32,
    /// Since when the client has taken nothing.
    blocked_since: Option<u32>,
    task: Option<AbortHandle>,
    /// The client that it counts against.
    holder: Option<Client>,
    /// What has been read of headers that have not ended yet.
    header_bytes: usize,
}

/// A connection at one moment, for choosing which to close.
pub(super) struct Sight {
    pub phase: Phase,
    pub since: u32,
    pub holder: Option<Client>,
    pub has_large_headers: bool,
    /// Since when it has waited for its client, and the seconds that it may. `None` if it waits for us.
    pub wait: Option<(u32, u32)>,
}

impl Connection {
    /// `holder` must have been counted. With none, the connection may carry the requests of many clients in turn.
    pub(super) fn new(
        all: Arc<dyn Table>,
        stopping: CancellationToken,
        peer: SocketAddr,
        number: u64,
        holder: Option<Client>,
    ) -> Self {
        let (is_shared, since) = (holder.is_none(), all.now());
        let state = State { phase: Phase::Headers, since, blocked_since: None, task: None, holder, header_bytes: 0 };
        Self { peer, number, stopping, all, is_shared, state: Mutex::new(state) }
    }

    /// Counts it against `client`, whose request it now carries. Returns whether that is within the client's share.
    pub(crate) fn serve(&self, client: Option<&Client>) -> bool {
        let mut state = self.state.lock();
        if state.holder.as_ref() == client {
            return true;
        }
        state.holder.take().inspect(|holder| self.all.release_share(holder));
        state.holder = client.filter(|client| self.all.take_share(client)).cloned();
        state.holder.is_some() == client.is_some()
    }

    /// So many requests may wait for the application, which leaves the other connections to those that are served.
    pub(crate) fn most_waiting(&self) -> usize {
        self.all.cap() / 2
    }

    pub fn peer_ip(&self) -> IpAddr {
        self.peer.ip().to_canonical()
    }

    /// Runs `task`, which owns the socket from now on. The connection is closed by aborting it.
    pub(crate) fn spawn(&self, runtime: &Handle, task: impl Future<Output = ()> + Send + 'static) {
        let mut state = self.state.lock();
        state.task = Some(runtime.spawn(task).abort_handle());
    }

    pub fn enter(&self, phase: Phase) {
        let mut state = self.state.lock();
        if !matches!(state.phase, Phase::Tunnel | Phase::Orphaned) {
            (state.phase, state.since) = (phase, self.all.now());
            self.end_headers(&mut state);
            state
                .holder
                .take_if(|_| self.is_shared && phase == Phase::Idle)
                .inspect(|holder| self.all.release_share(holder));
        }
    }

    fn end_headers(&self, state: &mut State) {
        if std::mem::take(&mut state.header_bytes) > LARGE_HEADERS_BYTES {
            self.all.release_large_headers();
        }
    }

    /// Returns whether there is room for one more tunnel.
    pub(crate) fn become_tunnel(&self) -> bool {
        let holder = self.state.lock().holder.clone();
        let has_room = self.all.take_tunnel(holder.as_ref());
        if has_room {
            self.state.lock().phase = Phase::Tunnel;
        }
        has_room
    }

    pub(super) fn note_read(&self, bytes: usize) {
        let mut state = self.state.lock();
        if state.phase == Phase::Idle {
            (state.phase, state.since) = (Phase::Headers, self.all.now());
        }
        if state.phase == Phase::Headers {
            let was_large = state.header_bytes > LARGE_HEADERS_BYTES;
            state.header_bytes += bytes;
            if !was_large && state.header_bytes > LARGE_HEADERS_BYTES {
                drop(state);
                self.all.take_large_headers();
            }
        }
    }

    pub(super) fn note_write(&self, is_blocked: bool) {
        let (mut state, now) = (self.state.lock(), self.all.now());
        state.blocked_since = is_blocked.then(|| state.blocked_since.unwrap_or(now));
        // The end of a response may be written long after its body was taken, and idleness begins only then.
        if state.phase == Phase::Idle && !is_blocked {
            state.since = now;
        }
    }

    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        // Its task ends a little later, and the room is needed now.
        self.end_headers(&mut state);
        state.holder.take().inspect(|holder| self.all.release_share(holder));
        if std::mem::replace(&mut state.phase, Phase::Orphaned) == Phase::Tunnel {
            self.all.release_tunnel();
        }
        let task = state.task.take();
        drop(state);
        task.inspect(|task| task.abort());
    }

    pub(super) fn sight(&self) -> Sight {
        let state = self.state.lock();
        let wait = match (state.blocked_since, state.phase) {
            (_, Phase::Orphaned) | (None, Phase::Responding | Phase::Tunnel) => None,
            (Some(since), _) => Some((since, SEND_TIMEOUT_S)),
            (None, Phase::Headers) => Some((state.since, HEADERS_TIMEOUT_S)),
            (None, Phase::Idle) => Some((state.since, IDLE_TIMEOUT_S)),
            // Whoever reads the body has a time-out for it.
            (None, Phase::Upload | Phase::Lingering) => Some((state.since, u32::MAX)),
        };
        let (phase, since, has_large_headers) = (state.phase, state.since, state.header_bytes > LARGE_HEADERS_BYTES);
        Sight { phase, since, holder: state.holder.clone(), has_large_headers, wait }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.state.get_mut().task = None;
        self.close();
        self.all.remove(self.number);
    }
}
