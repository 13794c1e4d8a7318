//! What each open connection is doing, and which of them are closed for being slow or to make room.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::Poll;
use std::time::Duration;

use ahash::AHashMap;
use futures_util::task::AtomicWaker;

/// Seconds for a request's head, from the connection's start or the head's first byte.
const HEAD_S: u32 = 15;
/// Seconds between two requests. nginx and most balancers keep a connection for 60, and it should be they who close it.
const IDLE_S: u32 = 65;
/// Seconds in which a client takes nothing of what is sent to it.
const BLOCKED_S: u32 = 60;
/// When it is full, one connection in so many is closed, so that the search for them is seldom made.
const ROOM_PARTS: usize = 16;
/// A refusal stays a problem for this many seconds.
const REFUSING_S: u32 = 30;
/// Stands for a time that has not come. The clock begins at 1.
const NEVER: u32 = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// It is new, or has begun a request's head.
    Head,
    Idle,
    /// The request's body is awaited.
    Upload,
    Answering,
    /// It carries another protocol, for good.
    Tunnel,
    /// The client has hung up, and the application is still at work.
    Left,
    /// It has had its last answer, and what it still sends is thrown away.
    Closing,
}

const PHASES: [Phase; 7] =
    [Phase::Head, Phase::Idle, Phase::Upload, Phase::Answering, Phase::Tunnel, Phase::Left, Phase::Closing];

pub struct Activity {
    number: u64,
    all: Arc<Connections>,
    phase: AtomicU8,
    since: AtomicU32,
    /// Since when the client has taken nothing.
    blocked_since: AtomicU32,
    is_closed: AtomicBool,
    pub(super) waker: AtomicWaker,
}

impl Activity {
    fn phase(&self) -> Phase {
        PHASES[usize::from(self.phase.load(Relaxed))]
    }

    pub fn enter(&self, phase: Phase) {
        if self.phase() != Phase::Tunnel {
            self.phase.store(phase as u8, Relaxed);
            self.since.store(self.all.now(), Relaxed);
        }
    }

    /// Goes from one phase to another, unless the connection has moved on.
    pub fn go(&self, from: Phase, to: Phase) {
        if self.phase() == from {
            self.enter(to);
        }
    }

    /// Returns whether there is room for one more tunnel. They never end by themselves, so they get half of it.
    pub fn become_tunnel(&self) -> bool {
        let has_room = self.all.tunnels.load(Relaxed) < self.all.cap() / 2;
        if has_room {
            self.all.tunnels.fetch_add(1, Relaxed);
            self.enter(Phase::Tunnel);
        }
        has_room
    }

    pub(super) fn note_write(&self, is_blocked: bool) {
        if !is_blocked {
            self.blocked_since.store(NEVER, Relaxed);
            self.go(Phase::Idle, Phase::Idle);
        } else if self.blocked_since.load(Relaxed) == NEVER {
            self.blocked_since.store(self.all.now(), Relaxed);
        }
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    pub fn has_left(&self) -> bool {
        self.phase() == Phase::Left
    }

    /// Whether the listener takes no more requests.
    pub fn is_stopping(&self) -> bool {
        self.all.is_stopping.load(Relaxed)
    }

    /// Ends once it does not. Await it after a read or write of the connection, which is what gets woken.
    pub async fn stopping(&self) {
        poll_fn(|_| if self.is_stopping() { Poll::Ready(()) } else { Poll::Pending }).await
    }

    /// Takes it off the books.
    pub(super) fn end(&self) {
        self.is_closed.store(true, Relaxed);
        self.all.open().remove(&self.number);
        self.all.tunnels.fetch_sub(usize::from(self.phase() == Phase::Tunnel), Relaxed);
    }

    fn close(&self) {
        self.is_closed.store(true, Relaxed);
        self.waker.wake();
    }

    /// Since when it has waited for its client, and the seconds that it may. `None` if it waits for us.
    fn wait(&self) -> Option<(u32, u32)> {
        match (self.blocked_since.load(Relaxed), self.phase()) {
            (NEVER, Phase::Head) => Some((self.since.load(Relaxed), HEAD_S)),
            (NEVER, Phase::Idle) => Some((self.since.load(Relaxed), IDLE_S)),
            // Whoever reads the body has a time-out for it.
            (NEVER, Phase::Upload | Phase::Closing) => Some((self.since.load(Relaxed), u32::MAX)),
            (NEVER, Phase::Answering | Phase::Tunnel | Phase::Left) => None,
            (blocked_since, _) => Some((blocked_since, BLOCKED_S)),
        }
    }
}

pub struct Connections {
    cap: AtomicUsize,
    open: Mutex<AHashMap<u64, Arc<Activity>>>,
    numbers: AtomicU64,
    tunnels: AtomicUsize,
    /// Whole seconds, which cost a connection nothing to read.
    clock: AtomicU32,
    refused: AtomicU32,
    is_stopping: AtomicBool,
}

impl Connections {
    /// Needs a Tokio context, in which the slow connections are looked for.
    pub fn start(cap: usize) -> Arc<Self> {
        let (open, numbers, tunnels, is_stopping) = Default::default();
        let connections = Arc::new(Self {
            cap: cap.into(),
            open,
            numbers,
            tunnels,
            clock: 1.into(),
            refused: NEVER.into(),
            is_stopping,
        });
        tokio::spawn(keep_time(Arc::downgrade(&connections)));
        connections
    }

    fn open(&self) -> MutexGuard<'_, AHashMap<u64, Arc<Activity>>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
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
    pub fn add(self: &Arc<Self>) -> Option<Arc<Activity>> {
        let is_full = || self.open().len() >= self.cap();
        // While it refuses, one search a second is enough.
        if is_full() && self.refused.load(Relaxed) != self.now() {
            self.make_room();
        }
        if is_full() {
            self.refused.store(self.now(), Relaxed);
            return None;
        }
        let activity = Arc::new(Activity {
            number: self.numbers.fetch_add(1, Relaxed),
            all: self.clone(),
            phase: (Phase::Head as u8).into(),
            since: self.now().into(),
            blocked_since: NEVER.into(),
            is_closed: false.into(),
            waker: AtomicWaker::new(),
        });
        self.open().insert(activity.number, activity.clone());
        Some(activity)
    }

    /// Closes some of the connections that have waited longest for their clients.
    pub fn make_room(&self) {
        let mut open = self.open();
        let mut waiting: Vec<(u32, u64)> = open.values().filter_map(|one| Some((one.wait()?.0, one.number))).collect();
        waiting.sort_unstable();
        for (_, number) in waiting.into_iter().take(self.cap().div_ceil(ROOM_PARTS)) {
            open.remove(&number).inspect(|activity| activity.close());
        }
    }

    pub fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
        self.open().values().for_each(|one| one.waker.wake());
    }

    pub fn is_busy(&self) -> bool {
        let is_busy = |one: &Arc<Activity>| matches!(one.phase(), Phase::Idle | Phase::Upload | Phase::Answering);
        self.open().values().any(is_busy)
    }

    pub fn is_refusing(&self) -> bool {
        let refused = self.refused.load(Relaxed);
        refused != NEVER && self.now() - refused < REFUSING_S
    }
}

async fn keep_time(connections: Weak<Connections>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let Some(connections) = connections.upgrade() else { return };
        let now = connections.clock.fetch_add(1, Relaxed) + 1;
        let is_late = |one: &&Arc<Activity>| one.wait().is_some_and(|(since, most)| now.saturating_sub(since) > most);
        connections.open().values().filter(is_late).for_each(|one| one.close());
    }
}
