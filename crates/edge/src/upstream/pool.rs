//! Keep-alive connections to one application.

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use ahash::AHashMap;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::warn;

use super::address::Upstream;
use super::link::Link;
use crate::shards::Shards;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Some servers close an idle connection after 2 s, and a form that is sent just then cannot be sent again.
/// In others an idle connection holds a worker.
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);
/// A browser sends the next step of a sign-in at once, so this is for its way there and back.
const SIGN_IN_TIMEOUT: Duration = Duration::from_secs(5);
/// Requests wait for an application that has been away for less than this. People give up on a page at about that time.
const RESTART_TIME: Duration = Duration::from_secs(10);
const KNOCK_EVERY: Duration = Duration::from_millis(100);
const MAX_IDLE: usize = 1024;

/// The number of a client's connection, and its address. A front server sends many clients over one connection.
pub type Owner = (u64, IpAddr);

pub struct Pool {
    upstream: Upstream,
    /// Each with the time when it fell idle, the oldest first. Anyone's request may go over these.
    idle: Shards<Vec<(Box<Link>, Instant)>>,
    /// Those that are halfway through signing in, as with NTLM. Only their owner's next step may go over them.
    signing_in: Mutex<AHashMap<Owner, (Box<Link>, Instant)>>,
    unreachable_since: Mutex<Option<Instant>>,
    knocking: tokio::sync::Mutex<()>,
}

impl Pool {
    /// Needs a Tokio context, in which the idle connections are closed.
    pub fn start(upstream: Upstream) -> Arc<Self> {
        let (idle, signing_in, unreachable_since, knocking) = Default::default();
        let pool = Arc::new(Self { upstream, idle, signing_in, unreachable_since, knocking });
        tokio::spawn(close_idle(Arc::downgrade(&pool)));
        pool
    }

    /// One that is open, as far as is known.
    pub fn take(&self) -> Option<Box<Link>> {
        loop {
            let (mut link, _) = self.idle.of_this_thread().pop()?;
            if link.is_idle() {
                return Some(link);
            }
        }
    }

    pub fn take_for(&self, owner: Owner) -> Option<Box<Link>> {
        let (mut link, _) = self.signing_in.lock().remove(&owner)?;
        link.is_idle().then_some(link)
    }

    /// Its request and its response must both have ended.
    pub fn put(&self, link: Box<Link>, owner: Option<Owner>) {
        let entry = (link, Instant::now());
        if let Some(owner) = owner {
            let mut signing_in = self.signing_in.lock();
            if signing_in.len() < MAX_IDLE {
                signing_in.insert(owner, entry);
            }
        } else {
            let mut idle = self.idle.of_this_thread();
            if idle.len() < MAX_IDLE {
                idle.push(entry);
            }
        }
    }

    /// Says why it fails, once for each time that the application goes away.
    pub async fn connect(&self) -> Option<Box<Link>> {
        let connect = async { Link::new(self.upstream.connect().await?).await };
        let connected = timeout(CONNECT_TIMEOUT, connect).await.unwrap_or_else(|late| Err(late.into()));
        let mut unreachable_since = self.unreachable_since.lock();
        match &connected {
            Ok(_) => *unreachable_since = None,
            Err(error) if unreachable_since.is_none() => {
                *unreachable_since = Some(Instant::now());
                warn!("cannot connect to {}: {error}", self.upstream);
            }
            Err(_) => {}
        }
        connected.ok()
    }

    /// Waits for an application that has just gone away. Returns whether it is back in time for a request that was first `asked` then.
    pub async fn wait_through_restart(&self, asked: Instant) -> bool {
        let Some(since) = *self.unreachable_since.lock() else { return asked.elapsed() < RESTART_TIME };
        let deadline = since.min(asked) + RESTART_TIME;
        let wait = async {
            // However many requests wait, one of them knocks.
            let _turn = self.knocking.lock().await;
            while self.unreachable_since.lock().is_some() {
                sleep(KNOCK_EVERY).await;
                self.connect().await;
            }
        };
        Instant::now() < deadline && timeout_at(deadline, wait).await.is_ok()
    }
}

async fn close_idle(pool: Weak<Pool>) {
    loop {
        sleep(IDLE_TIMEOUT / 4).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.idle.each().for_each(|mut idle| idle.retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT));
        pool.signing_in.lock().retain(|_, (_, since)| since.elapsed() < SIGN_IN_TIMEOUT);
    }
}
