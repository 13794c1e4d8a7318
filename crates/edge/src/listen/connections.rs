//! What each open connection is doing, and which of them are closed for being slow or to make room.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ahash::AHashMap;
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
/// When it is full, one connection in so many is closed, so that the search for them is seldom made.
const EVICTED_PART: usize = 16;
/// A refusal stays a problem for this many seconds.
const REFUSING_S: u32 = 30;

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

/// A client's connection. It counts against the listener's cap until the last reference to it is dropped.
pub struct Connection {
    pub peer: SocketAddr,
    /// No other connection of its listener has had this.
    pub number: u64,
    /// Cancelled when the listener takes no more requests.
    pub(super) stopping: CancellationToken,
    all: Arc<Connections>,
    state: Mutex<State>,
}

struct State {
    phase: Phase,
    since: u32,
    /// Since when the client has taken nothing.
    blocked_since: Option<u32>,
    task: Option<AbortHandle>,
}

impl Connection {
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
        }
    }

    /// Returns whether there is room for one more tunnel. They never end by themselves, so they get half of the cap.
    pub(crate) fn become_tunnel(&self) -> bool {
        let has_room = self.all.tunnels.load(Relaxed) < self.all.cap() / 2;
        if has_room {
            self.all.tunnels.fetch_add(1, Relaxed);
            self.state.lock().phase = Phase::Tunnel;
        }
        has_room
    }

    pub(super) fn note_read(&self) {
        let mut state = self.state.lock();
        if state.phase == Phase::Idle {
            (state.phase, state.since) = (Phase::Headers, self.all.now());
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

    fn close(&self) {
        let task = self.state.lock().task.take();
        task.inspect(|task| task.abort());
    }

    /// Since when it has waited for its client, and the seconds that it may. `None` if it waits for us.
    fn wait(&self) -> Option<(u32, u32)> {
        let state = self.state.lock();
        match (state.blocked_since, state.phase) {
            (_, Phase::Orphaned) | (None, Phase::Responding | Phase::Tunnel) => None,
            (Some(since), _) => Some((since, SEND_TIMEOUT_S)),
            (None, Phase::Headers) => Some((state.since, HEADERS_TIMEOUT_S)),
            (None, Phase::Idle) => Some((state.since, IDLE_TIMEOUT_S)),
            // Whoever reads the body has a time-out for it.
            (None, Phase::Upload | Phase::Lingering) => Some((state.since, u32::MAX)),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.all.open.lock().remove(&self.number);
        self.all.tunnels.fetch_sub(usize::from(self.state.get_mut().phase == Phase::Tunnel), Relaxed);
    }
}

/// Those of one listener.
#[derive(Default)]
pub struct Connections {
    cap: AtomicUsize,
    open: Mutex<AHashMap<u64, Weak<Connection>>>,
    numbers: AtomicU64,
    tunnels: AtomicUsize,
    /// Whole seconds, which cost a connection nothing to read.
    clock: AtomicU32,
    last_refusal: Mutex<Option<u32>>,
    pub(super) stopping: CancellationToken,
}

impl Connections {
    /// Needs a Tokio context, in which the slow connections are looked for.
    pub fn start(cap: usize) -> Arc<Self> {
        let connections = Arc::new(Self { cap: cap.into(), ..Self::default() });
        tokio::spawn(close_slow_connections(Arc::downgrade(&connections)));
        connections
    }

    /// A copy of the table, since dropping a connection needs its lock.
    fn all(&self) -> Vec<Arc<Connection>> {
        self.open.lock().values().filter_map(Weak::upgrade).collect()
    }

    pub fn cap(&self) -> usize {
        self.cap.load(Relaxed)
    }

    pub fn set_cap(&self, cap: usize) {
        self.cap.store(cap, Relaxed);
    }

    fn now(&self) -> u32 {
        self.clock.load(Relaxed)
    }

    /// `None` if every connection is busy.
    pub fn add(self: &Arc<Self>, peer: SocketAddr) -> Option<Arc<Connection>> {
        let is_full = || self.open.lock().len() >= self.cap();
        // While it refuses, one search a second is enough.
        if is_full() && *self.last_refusal.lock() != Some(self.now()) {
            self.make_room();
        }
        if is_full() {
            *self.last_refusal.lock() = Some(self.now());
            return None;
        }
        let connection = Arc::new(Connection {
            peer,
            number: self.numbers.fetch_add(1, Relaxed),
            stopping: self.stopping.child_token(),
            all: self.clone(),
            state: Mutex::new(State { phase: Phase::Headers, since: self.now(), blocked_since: None, task: None }),
        });
        self.open.lock().insert(connection.number, Arc::downgrade(&connection));
        Some(connection)
    }

    /// Closes some of the connections that have waited longest for their clients.
    pub fn make_room(&self) {
        let mut waiting = Vec::from_iter(self.all().into_iter().filter_map(|one| Some((one.wait()?.0, one))));
        waiting.sort_unstable_by_key(|(since, connection)| (*since, connection.number));
        for (_, connection) in waiting.into_iter().take(self.cap().div_ceil(EVICTED_PART)) {
            self.open.lock().remove(&connection.number);
            connection.close();
        }
    }

    pub fn is_busy(&self) -> bool {
        self.all().iter().any(|one| matches!(one.state.lock().phase, Phase::Idle | Phase::Upload | Phase::Responding))
    }

    pub fn is_refusing(&self) -> bool {
        self.last_refusal.lock().is_some_and(|refused| self.now() - refused < REFUSING_S)
    }
}

async fn close_slow_connections(connections: Weak<Connections>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let Some(connections) = connections.upgrade() else { return };
        let now = connections.clock.fetch_add(1, Relaxed) + 1;
        let is_late = |one: &&Arc<Connection>| one.wait().is_some_and(|(since, most)| now.saturating_sub(since) > most);
        connections.all().iter().filter(is_late).for_each(|one| one.close());
    }
}
