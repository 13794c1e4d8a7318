//! What one open connection is doing, and whose it is. A stream of HTTP/2 counts as a connection too.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use botbuster_core::Client;
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio_util::sync::CancellationToken;

use crate::tls::Ja4;

/// Seconds for a TLS handshake. And for a request's headers, from the connection's start or their first byte.
const HEADERS_TIMEOUT_S: u32 = 15;
/// Seconds between two requests. nginx and most balancers keep a connection for 60, and it should be they who close it.
const IDLE_TIMEOUT_S: u32 = 65;
/// Seconds in which a client takes nothing of what is sent to it.
const SEND_TIMEOUT_S: u32 = 60;
/// A browser's headers fit in this many bytes. Larger ones that are unfinished are counted, since they take memory.
const LARGE_HEADERS_BYTES: usize = 8 << 10;
/// At a stop, a request that is just coming is looked for so many times, with this pause between.
const LOOKS_FOR_REQUEST: u32 = 40;
const LOOK_PAUSE: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// It is new, or has begun to send a request's headers.
    Headers,
    Idle,
    /// The request's body is awaited.
    Upload,
    Responding,
    /// Its response is an event stream, which never ends.
    Events,
    /// It speaks HTTP/2, and has open streams.
    Streams,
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
    pub(super) number: u64,
    /// Cancelled when the listener takes no more requests.
    pub(super) stopping: CancellationToken,
    all: Arc<dyn Table>,
    is_shared: bool,
    /// Set when its TLS handshake has ended.
    ja4: OnceLock<Ja4>,
    /// The connection of which it is a stream.
    parent: Option<Arc<Connection>>,
    state: Mutex<State>,
}

struct State {
    phase: Phase,
    since: u32,
    /// When its present request began.
    began: u32,
    /// Since when the client has taken nothing.
    blocked_since: Option<u32>,
    task: Option<AbortHandle>,
    /// The client that it counts against.
    holder: Option<Client>,
    /// What has been read of headers that have not ended yet.
    header_bytes: usize,
    /// `None` unless it speaks HTTP/2.
    http2: Option<Http2>,
    /// For a stream: the parts of its response that wait for the client.
    unsent: i32,
}

#[derive(Default)]
struct Http2 {
    streams: usize,
    /// When the unfinished headers began, if there are any.
    headers_since: u32,
}

/// A connection at one moment, for choosing which to close.
pub(super) struct Sight {
    pub phase: Phase,
    pub since: u32,
    pub began: u32,
    pub is_blocked: bool,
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
        parent: Option<Arc<Self>>,
    ) -> Self {
        let (is_shared, since) = (holder.is_none(), all.now());
        parent.iter().for_each(|parent| parent.count_streams(1));
        let phase = if parent.is_some() { Phase::Responding } else { Phase::Headers };
        let (blocked_since, task, header_bytes, http2, unsent) = Default::default();
        let state = State { phase, since, began: since, blocked_since, task, holder, header_bytes, http2, unsent };
        Self { peer, number, stopping, all, is_shared, ja4: OnceLock::new(), parent, state: Mutex::new(state) }
    }

    /// The connection that has the socket.
    fn outermost(&self) -> &Self {
        self.parent.as_deref().unwrap_or(self)
    }

    /// The same for all streams of one connection, and for no other connection of its listener.
    pub(crate) fn socket_number(&self) -> u64 {
        self.outermost().number
    }

    /// The fingerprint of its TLS handshake. `None` on plain HTTP.
    pub(crate) fn ja4(&self) -> Option<Ja4> {
        self.outermost().ja4.get().copied()
    }

    pub(crate) fn is_tls(&self) -> bool {
        self.ja4().is_some()
    }

    pub(super) fn holder(&self) -> Option<Client> {
        self.state.lock().holder.clone()
    }

    pub(super) fn end_handshake(&self, ja4: Ja4, is_http2: bool) {
        _ = self.ja4.set(ja4);
        self.enter(Phase::Headers);
        self.state.lock().http2 = is_http2.then(Http2::default);
    }

    fn count_streams(&self, change: isize) {
        let state = &mut *self.state.lock();
        let Some(http2) = &mut state.http2 else { return };
        http2.streams = http2.streams.saturating_add_signed(change);
        let phase = if http2.streams > 0 { Phase::Streams } else { Phase::Idle };
        if ![phase, Phase::Orphaned].contains(&state.phase) {
            (state.phase, state.since) = (phase, self.all.now());
        }
    }

    /// Lets its present responses end, and then closes it.
    pub(crate) fn take_no_more_requests(&self) {
        self.stopping.cancel();
    }

    /// Waits until it is to take no more requests. hyper would drop a client that has connected and not yet been heard.
    pub(super) async fn until_stopping(&self) {
        self.stopping.cancelled().await;
        for _ in (0..LOOKS_FOR_REQUEST).take_while(|_| self.state.lock().phase == Phase::Headers) {
            Box::pin(tokio::time::sleep(LOOK_PAUSE)).await;
        }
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
            if matches!(state.phase, Phase::Headers | Phase::Idle) {
                state.began = self.all.now();
            }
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
        if state.http2.is_none() && matches!(state.phase, Phase::Idle | Phase::Headers) {
            if state.phase == Phase::Idle {
                (state.phase, state.since) = (Phase::Headers, self.all.now());
            }
            let bytes = state.header_bytes + bytes;
            self.grow_headers(state, bytes);
        }
    }

    /// In HTTP/2, headers may begin while other requests are answered. They `are_new` unless they were the last noted.
    pub(super) fn note_unfinished_headers(&self, bytes: usize, are_new: bool) {
        let mut state = self.state.lock();
        if are_new {
            self.end_headers(&mut state);
            state.http2.iter_mut().for_each(|http2| http2.headers_since = self.all.now());
        }
        self.grow_headers(state, bytes);
    }

    /// Unlocks `state` first, since making room looks at every connection.
    fn grow_headers(&self, mut state: MutexGuard<'_, State>, bytes: usize) {
        let before = std::mem::replace(&mut state.header_bytes, bytes);
        drop(state);
        if before <= LARGE_HEADERS_BYTES && bytes > LARGE_HEADERS_BYTES {
            self.all.take_large_headers();
        }
    }

    /// For a stream: its response has moved on, and so many more parts of it wait for the client.
    pub(super) fn note_unsent(&self, change: i32) {
        let mut state = self.state.lock();
        state.unsent += change;
        state.blocked_since = (state.unsent > 0).then(|| self.all.now());
    }

    pub(super) fn note_write(&self, is_blocked: bool) {
        let (mut state, now) = (self.state.lock(), self.all.now());
        state.blocked_since = is_blocked.then(|| state.blocked_since.unwrap_or(now));
        // The end of a response may be written long after its body was taken, and idleness begins only then.
        // In HTTP/2 a stream lasts until then, and what is written later only answers pings.
        if state.phase == Phase::Idle && !is_blocked && state.http2.is_none() {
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
        let (task, is_blocked) = (state.task.take(), state.blocked_since.is_some());
        drop(state);
        match (task.filter(|task| !task.is_finished()), &self.parent) {
            (Some(task), _) => task.abort(),
            // Nothing else frees what h2 holds for a stream whose client takes nothing.
            (None, Some(parent)) if is_blocked => parent.close(),
            (None, _) => {}
        }
    }

    /// Closes it, and frees its memory at once.
    pub(super) fn evict(&self) {
        let is_blocked = self.state.lock().blocked_since.is_some();
        self.close();
        self.parent.iter().filter(|_| is_blocked).for_each(|parent| parent.close());
    }

    pub(super) fn sight(&self) -> Sight {
        let state = self.state.lock();
        let wait = match (state.blocked_since, state.phase) {
            (Some(since), _) if self.parent.is_some() => Some((since, SEND_TIMEOUT_S)),
            (_, Phase::Orphaned) => None,
            _ if let Some(http2) = state.http2.as_ref().filter(|_| state.header_bytes > 0) => {
                Some((http2.headers_since, HEADERS_TIMEOUT_S))
            }
            (None, Phase::Responding | Phase::Events | Phase::Streams | Phase::Tunnel) => None,
            (Some(since), _) => Some((since, SEND_TIMEOUT_S)),
            (None, Phase::Headers) => Some((state.since, HEADERS_TIMEOUT_S)),
            (None, Phase::Idle) => Some((state.since, IDLE_TIMEOUT_S)),
            // Whoever reads the body has a time-out for it.
            (None, Phase::Upload | Phase::Lingering) => Some((state.since, u32::MAX)),
        };
        let (phase, since, has_large_headers) = (state.phase, state.since, state.header_bytes > LARGE_HEADERS_BYTES);
        let (began, is_blocked) = (state.began, state.blocked_since.is_some());
        Sight { phase, since, began, is_blocked, holder: state.holder.clone(), has_large_headers, wait }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.state.get_mut().task = None;
        self.close();
        self.all.remove(self.number);
        self.parent.iter().for_each(|parent| parent.count_streams(-1));
    }
}
