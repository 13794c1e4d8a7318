//! The connections of one listener: its caps, and the closing of those that are slow, banned or in the way.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ahash::AHashMap;
use botbuster_core::Client;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::connection::{Connection, Phase, Sight, Table};
use super::eviction::{Need, Turn, turn};
use super::service::Service;
use super::shares::Shares;

/// One client may hold one part in so many. Of the default cap that is six each for nearly 700 browsers in a school.
const CLIENT_PART: usize = 4;
/// It may always hold this many, however low the cap.
const LEAST_SHARE: usize = 32;
/// Tunnels never end by themselves, so they get one part in so many.
const TUNNELS_PART: usize = 2;
/// Large headers that may be unfinished at once. With their buffers they take about 64 MiB.
const LARGE_HEADERS: usize = 512;
/// When it is full, one connection in so many is closed, so that the search for them is seldom made.
const EVICTED_PART: usize = 16;
/// A refusal stays a problem for this many seconds.
const PROBLEM_S: u32 = 30;

/// Totals since the listener began, and what is open now.
#[derive(Clone, Copy, Default)]
pub struct ConnectionCounts {
    pub open: usize,
    /// Refused or closed: because all were taken, because their client had too many, and because it was banned.
    pub for_room: u64,
    pub for_share: u64,
    pub for_ban: u64,
    /// For too many handshakes, or too many of HTTP/2's resets and pings.
    pub for_flood: u64,
}

#[derive(Default)]
struct Trouble {
    counts: ConnectionCounts,
    /// When each kind of search last found nothing to close. While it refuses, one a second is enough.
    failed_searches: [Option<u32>; 4],
    last_refusal: Option<u32>,
    /// The client that last held too many, how many, and when.
    greedy: Option<(Client, usize, u32)>,
}

#[derive(Default)]
pub struct Connections {
    cap: AtomicUsize,
    open: Mutex<AHashMap<u64, Weak<Connection>>>,
    numbers: AtomicU64,
    shares: Shares,
    tunnels: AtomicUsize,
    large_headers: AtomicUsize,
    /// Whole seconds, which cost a connection nothing to read.
    clock: AtomicU32,
    trouble: Mutex<Trouble>,
    pub(super) stopping: CancellationToken,
}

impl Connections {
    /// Needs a Tokio context, in which the slow and the banned are looked for.
    pub fn start(cap: usize, service: &Arc<impl Service>) -> Arc<Self> {
        let connections = Arc::new(Self { cap: cap.into(), ..Self::default() });
        tokio::spawn(keep_watch(Arc::downgrade(&connections), Arc::downgrade(service)));
        connections
    }

    /// A copy of the table, since dropping a connection needs its lock.
    fn all(&self) -> Vec<(Sight, Arc<Connection>)> {
        let all = Vec::from_iter(self.open.lock().values().filter_map(Weak::upgrade));
        all.into_iter().map(|one| (one.sight(), one)).collect()
    }

    pub fn set_cap(&self, cap: usize) {
        self.cap.store(cap, Relaxed);
    }

    /// `client` is `None` for a peer that speaks for others. Gives `None` if there is no room.
    pub fn add(self: &Arc<Self>, peer: SocketAddr, client: Option<Client>) -> Option<Arc<Connection>> {
        self.add_within(None, peer, client)
    }

    /// The same for a new stream of `parent`.
    pub fn add_stream(self: &Arc<Self>, parent: &Arc<Connection>) -> Option<Arc<Connection>> {
        self.add_within(Some(parent.clone()), parent.peer, parent.holder())
    }

    fn add_within(
        self: &Arc<Self>,
        parent: Option<Arc<Connection>>,
        peer: SocketAddr,
        client: Option<Client>,
    ) -> Option<Arc<Connection>> {
        if let Some(client) = client.as_ref().filter(|client| !self.shares.take(client, self.share())) {
            self.close_some(Need::Share, |sight| sight.holder.as_ref() == Some(client) && sight.wait.is_some());
            self.take_share(client).then_some(())?;
        }
        let stopping = parent.as_ref().map_or_else(|| self.stopping.child_token(), |parent| parent.stopping.clone());
        let number = self.numbers.fetch_add(1, Relaxed);
        let connection = Arc::new(Connection::new(self.clone(), stopping, peer, number, client, parent));
        let insert = || {
            let mut open = self.open.lock();
            (open.len() < self.cap()).then(|| open.insert(number, Arc::downgrade(&connection))).is_some()
        };
        if !insert() {
            self.make_room();
            if !insert() {
                let trouble = &mut *self.trouble.lock();
                (trouble.last_refusal, trouble.counts.for_room) = (Some(self.now()), trouble.counts.for_room + 1);
                return None;
            }
        }
        Some(connection)
    }

    /// The most that one client may hold.
    pub fn share(&self) -> usize {
        (self.cap() / CLIENT_PART).max(LEAST_SHARE)
    }

    /// Counts a connection that is closed for too many handshakes or control frames.
    pub fn note_flood(&self, is_banned: bool) {
        let counts = &mut self.trouble.lock().counts;
        *if is_banned { &mut counts.for_ban } else { &mut counts.for_flood } += 1;
    }

    fn note_greedy(&self, client: &Client, held: usize, closed: u64) {
        let trouble = &mut *self.trouble.lock();
        (trouble.greedy, trouble.counts.for_share) =
            (Some((client.clone(), held, self.now())), trouble.counts.for_share + closed);
    }

    pub fn make_room(&self) {
        self.close_some(Need::Connection, |_| true);
    }

    /// Closes those whose turn it is, of the connections that `may_go`.
    fn close_some(&self, need: Need, may_go: impl Fn(&Sight) -> bool) {
        let (now, cap) = (self.now(), self.cap());
        let kind = match need {
            Need::Connection => 0,
            Need::Share => 1,
            Need::Tunnel(_) => 2,
            Need::Headers => 3,
        };
        if self.trouble.lock().failed_searches[kind] == Some(now) {
            return;
        }
        let with_turn = |(sight, one): (Sight, Arc<Connection>)| {
            let held = sight.holder.as_ref().map_or(0, |holder| self.shares.held(holder));
            Some((turn(&sight, held, cap, need, now).filter(|_| may_go(&sight))?, sight, one))
        };
        let mut going = Vec::from_iter(self.all().into_iter().filter_map(with_turn));
        going.sort_unstable_by_key(|(turn, sight, one)| {
            (*turn, sight.wait.map_or(sight.since, |(since, _)| since), one.number)
        });
        let has_others = going.first().is_some_and(|(turn, ..)| *turn != Turn::Fresh);
        going.retain(|(turn, ..)| *turn != Turn::Fresh || !has_others);
        going.truncate(if need == Need::Headers { LARGE_HEADERS / CLIENT_PART } else { cap.div_ceil(EVICTED_PART) });
        if going.is_empty() {
            self.trouble.lock().failed_searches[kind] = Some(now);
        }
        for (turn, sight, connection) in going.into_iter().rev() {
            match (turn, &sight.holder) {
                (Turn::Heavy(held, _), Some(holder)) => self.note_greedy(holder, held.0, 1),
                _ => self.trouble.lock().counts.for_room += 1,
            }
            self.remove(connection.number);
            connection.evict();
        }
    }

    pub fn is_busy(&self) -> bool {
        self.all().iter().any(|(sight, _)| match sight.phase {
            Phase::Upload | Phase::Responding => true,
            // A request may be on its way, or the end of a response.
            Phase::Headers | Phase::Idle => sight.is_blocked || self.now().saturating_sub(sight.since) <= 1,
            _ => false,
        })
    }

    pub fn has_request_as_old_as(&self, seconds: u32) -> bool {
        self.all().iter().any(|(sight, _)| {
            let is_under_way = matches!(sight.phase, Phase::Upload | Phase::Responding)
                || (sight.phase == Phase::Idle && sight.is_blocked);
            is_under_way && self.now().saturating_sub(sight.began) >= seconds
        })
    }

    pub fn is_refusing(&self) -> bool {
        self.trouble.lock().last_refusal.is_some_and(|refused| self.now() - refused < PROBLEM_S)
    }

    /// The client that has lost connections of late for holding too many, and how many it held.
    pub fn greedy(&self) -> Option<(Client, usize)> {
        let (client, held, at) = self.trouble.lock().greedy.clone()?;
        (self.now() - at < PROBLEM_S).then_some((client, held))
    }

    pub fn counts(&self) -> ConnectionCounts {
        let open = self.open.lock().len();
        ConnectionCounts { open, ..self.trouble.lock().counts }
    }
}

impl Table for Connections {
    fn cap(&self) -> usize {
        self.cap.load(Relaxed)
    }

    fn now(&self) -> u32 {
        self.clock.load(Relaxed)
    }

    fn remove(&self, number: u64) {
        self.open.lock().remove(&number);
    }

    fn take_share(&self, client: &Client) -> bool {
        let has_room = self.shares.take(client, self.share());
        if !has_room {
            self.note_greedy(client, self.share(), 1);
        }
        has_room
    }

    fn take_tunnel(&self, client: Option<&Client>) -> bool {
        let is_full = || self.tunnels.load(Relaxed) >= self.cap() / TUNNELS_PART;
        if let Some(client) = client.filter(|_| is_full()) {
            self.close_some(Need::Tunnel(self.shares.held(client)), |_| true);
        }
        let has_room = !is_full();
        self.tunnels.fetch_add(has_room.into(), Relaxed);
        has_room
    }

    fn release_tunnel(&self) {
        self.tunnels.fetch_sub(1, Relaxed);
    }

    fn take_large_headers(&self) {
        if self.large_headers.fetch_add(1, Relaxed) >= LARGE_HEADERS {
            self.close_some(Need::Headers, |_| true);
        }
    }

    fn release_large_headers(&self) {
        self.large_headers.fetch_sub(1, Relaxed);
    }

    fn release_share(&self, client: &Client) {
        self.shares.release(client);
    }
}

async fn keep_watch(connections: Weak<Connections>, service: Weak<impl Service>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let Some((connections, service)) = connections.upgrade().zip(service.upgrade()) else { return };
        let now = connections.clock.fetch_add(1, Relaxed) + 1;
        if connections.greedy().is_some_and(|(client, _)| service.is_banned(&client)) {
            connections.trouble.lock().greedy = None;
        }
        for (sight, connection) in connections.all() {
            // A response that has only just begun may be the page that tells of the ban.
            let is_lasting = sight.phase == Phase::Tunnel
                || (matches!(sight.phase, Phase::Responding | Phase::Events) && now.saturating_sub(sight.since) > 1);
            let is_banned = is_lasting && sight.holder.is_some_and(|holder| service.is_banned(&holder));
            connections.trouble.lock().counts.for_ban += u64::from(is_banned);
            if is_banned || sight.wait.is_some_and(|(since, most)| now.saturating_sub(since) > most) {
                connection.close();
            }
        }
    }
}
