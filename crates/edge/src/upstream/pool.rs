//! The replicas of one application, and the choice among them.

use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ahash::AHashMap;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::address::Upstream;
use super::replica::{IDLE_TIMEOUT, Link, MAX_IDLE, Replica};
use super::trust::Trust;

/// A browser sends the next step of a sign-in at once, so this is for its way there and back.
const SIGN_IN_TIMEOUT: Duration = Duration::from_secs(5);
/// Requests wait for an application that has been away for less than this. People give up on a page at about that time.
const RESTART_TIME: Duration = Duration::from_secs(10);
const KNOCK_EVERY: Duration = Duration::from_millis(100);
/// A replica that is left out for being unreachable is tried this often, by no visitor's request.
const TRY_AGAIN_EVERY: Duration = Duration::from_secs(1);
pub const MAX_REPLICAS: usize = 64;

/// The number of a client's connection, and its address. A front server sends many clients over one connection.
pub type Owner = (u64, IpAddr);

/// The replicas that a request has been to, a bit for each.
#[derive(Default)]
pub struct Tried(u64);

pub struct Pool {
    replicas: Vec<Arc<Replica>>,
    /// Where the next choice begins, so that those that are equally busy take turns.
    turn: AtomicUsize,
    /// Connections that are halfway through signing in, as with NTLM. Only their owner's next step may go over them.
    signing_in: Mutex<AHashMap<Owner, (Box<Link>, Instant)>>,
    knocking: tokio::sync::Mutex<()>,
}

impl Pool {
    /// Needs a Tokio context, in which the idle connections are closed.
    pub fn start(upstreams: Vec<Upstream>, trust: &Arc<Trust>) -> Arc<Self> {
        let has_others = upstreams.len() > 1;
        let replica = |upstream| Arc::new(Replica::new(upstream, has_others, trust));
        let replicas = Vec::from_iter(upstreams.into_iter().take(MAX_REPLICAS).map(replica));
        for replica in replicas.iter().filter(|_| has_others) {
            tokio::spawn(try_again(Arc::downgrade(replica)));
        }
        let (turn, signing_in, knocking) = Default::default();
        let pool = Arc::new(Self { replicas, turn, signing_in, knocking });
        tokio::spawn(close_idle(Arc::downgrade(&pool)));
        pool
    }

    pub fn has_several(&self) -> bool {
        self.replicas.len() > 1
    }

    /// The best of those that have not been `tried`, to which it is added.
    pub fn choose(&self, tried: &mut Tried) -> Option<&Arc<Replica>> {
        let count = self.replicas.len();
        let first = if self.has_several() { self.turn.fetch_add(1, Ordering::Relaxed) % count } else { 0 };
        let mut places = (first..count).chain(0..first).filter(|place| tried.0 & (1 << place) == 0);
        let place = if count == 1 { places.next() } else { places.min_by_key(|&place| self.replicas[place].load()) }?;
        tried.0 |= 1 << place;
        Some(&self.replicas[place])
    }

    pub fn take_for(&self, owner: Owner) -> Option<Box<Link>> {
        let (mut link, _) = self.signing_in.lock().remove(&owner)?;
        link.is_idle().then_some(link)
    }

    /// Its request and its response must both have ended.
    pub fn put(&self, mut link: Box<Link>, owner: Option<Owner>) {
        if let Some(owner) = owner {
            let mut signing_in = self.signing_in.lock();
            if signing_in.len() < MAX_IDLE {
                signing_in.insert(owner, (link, Instant::now()));
            }
        } else if let Some(busy) = link.busy.take() {
            busy.0.put(link);
        }
    }

    /// When the last replica went away. `None` if any is there.
    fn unreachable_since(&self) -> Option<Instant> {
        self.replicas.iter().try_fold(None, |latest, replica| Some(latest.max(Some(replica.unreachable_since()?))))?
    }

    /// Waits for an application that has just gone away. Returns whether it is back in time for a request that was first `asked` then.
    pub async fn wait_through_restart(&self, asked: Instant) -> bool {
        let Some(since) = self.unreachable_since() else { return asked.elapsed() < RESTART_TIME };
        let deadline = since.min(asked) + RESTART_TIME;
        let wait = async {
            // However many requests wait, one of them knocks.
            let _turn = self.knocking.lock().await;
            for replica in self.replicas.iter().cycle().take_while(|_| self.unreachable_since().is_some()) {
                sleep(KNOCK_EVERY).await;
                replica.knock().await;
            }
        };
        Instant::now() < deadline && timeout_at(deadline, wait).await.is_ok()
    }
}

async fn try_again(replica: Weak<Replica>) {
    loop {
        sleep(TRY_AGAIN_EVERY).await;
        let Some(replica) = replica.upgrade() else { return };
        if replica.unreachable_since().is_some() {
            replica.knock().await;
        }
    }
}

async fn close_idle(pool: Weak<Pool>) {
    loop {
        sleep(IDLE_TIMEOUT / 4).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.replicas.iter().for_each(|replica| replica.close_idle());
        pool.signing_in.lock().retain(|_, (_, since)| since.elapsed() < SIGN_IN_TIMEOUT);
    }
}
