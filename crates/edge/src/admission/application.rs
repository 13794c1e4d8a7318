//! One application's governor, and the requests that wait for its decision.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ahash::AHashMap;
use botbuster_core::governor::{Decision, Governor, Outcome, Request, Ticket};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::pressure::{Pressure, PressureGauge};

const TICK: Duration = Duration::from_millis(25);

enum Waiter {
    Request(oneshot::Sender<Decision>),
    /// It went to the application at once, and waits only so that its decision is counted.
    Observed,
}

struct Inner {
    governor: Governor,
    waiters: AHashMap<Ticket, Waiter>,
}

pub struct Application {
    pub name: String,
    /// Stands for it in the record of a request.
    pub number: u16,
    inner: Mutex<Inner>,
    began: Instant,
    is_strained: AtomicBool,
    /// A [`Pressure`], which requests read with no lock.
    pressure: AtomicU8,
    /// What the cache has saved since the last tick.
    saved_micros: AtomicU64,
    waiting: AtomicUsize,
}

/// Lets one request into the application. Dropping it makes room for the next, and teaches the governor nothing.
pub struct Permit {
    application: Arc<Application>,
    ticket: Ticket,
    pub began: Instant,
    outcome: Outcome,
}

impl Permit {
    pub fn finish(mut self, outcome: Outcome) {
        self.outcome = outcome;
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.application.with_inner(|inner, now| {
            inner.waiters.remove(&self.ticket);
            inner.governor.finish(self.ticket, self.outcome, now);
        });
    }
}

impl Application {
    pub(super) fn start(name: &str, governor: Governor, runtime: &tokio::runtime::Handle) -> Arc<Self> {
        let inner = Mutex::new(Inner { governor, waiters: AHashMap::new() });
        static STARTED: AtomicU16 = AtomicU16::new(0);
        let application = Arc::new(Self {
            name: name.into(),
            number: STARTED.fetch_add(1, Ordering::Relaxed),
            inner,
            began: Instant::now(),
            is_strained: false.into(),
            pressure: 0.into(),
            saved_micros: 0.into(),
            waiting: 0.into(),
        });
        runtime.spawn(keep_time(Arc::downgrade(&application)));
        application
    }

    pub fn is_strained(&self) -> bool {
        self.is_strained.load(Ordering::Relaxed)
    }

    pub(crate) fn pressure(&self) -> Pressure {
        Pressure::ALL[usize::from(self.pressure.load(Ordering::Relaxed))]
    }

    pub(crate) fn has_room(&self) -> bool {
        self.inner.lock().governor.has_room()
    }

    /// Counts a request that the cache has answered, and that would have taken `time`.
    pub(crate) fn note_saved(&self, time: Duration) {
        self.saved_micros.fetch_add(time.as_micros() as u64, Ordering::Relaxed);
    }

    /// Each request that waits holds a connection. Call this before another joins them, and the last in the order makes room.
    pub(crate) fn keep_waiting_within(&self, most: usize) {
        if self.waiting.load(Ordering::Relaxed) >= most {
            self.with(|governor, now| governor.turn_away_last(now));
        }
    }

    /// Waits for a permit. The error is a challenge or a refusal.
    pub async fn admit(self: &Arc<Self>, request: &Request<'_>) -> Result<Permit, Decision> {
        let (ticket, decided) = self.with_inner(|inner, now| {
            let (ticket, decision) = inner.governor.arrive(request, now);
            let decided = (decision == Decision::Wait).then(|| {
                let (decide, decided) = oneshot::channel();
                inner.waiters.insert(ticket, Waiter::Request(decide));
                decided
            });
            (ticket, decided)
        });
        // Made before the wait, so that a client who leaves is taken out of the queue.
        let mut permit = self.permit(ticket);
        if let Some(decided) = decided {
            match decided.await.unwrap_or(Decision::Admit) {
                Decision::Admit | Decision::Wait => permit.began = Instant::now(),
                refusal => return Err(refusal),
            }
        }
        Ok(permit)
    }

    /// Counts what would become of `request`, which does not wait. It has a permit only if it would not have had to.
    pub fn observe(self: &Arc<Self>, request: &Request<'_>) -> Option<Permit> {
        let ticket = self.with_inner(|inner, now| match inner.governor.arrive(request, now) {
            (ticket, Decision::Wait) => inner.waiters.insert(ticket, Waiter::Observed).and(None),
            (ticket, _) => Some(ticket),
        });
        ticket.map(|ticket| self.permit(ticket))
    }

    fn permit(self: &Arc<Self>, ticket: Ticket) -> Permit {
        Permit { application: self.clone(), ticket, began: Instant::now(), outcome: Outcome::Unknown }
    }

    pub fn snapshot(&self) -> Vec<u8> {
        let write = self.with(|governor, now| governor.snapshot_later(now));
        write()
    }

    /// Gives `work` the governor and its time.
    pub fn with<T>(&self, work: impl FnOnce(&mut Governor, f64) -> T) -> T {
        self.with_inner(|inner, now| work(&mut inner.governor, now))
    }

    fn with_inner<T>(&self, work: impl FnOnce(&mut Inner, f64) -> T) -> T {
        let inner = &mut *self.inner.lock();
        let now = self.began.elapsed().as_secs_f64();
        let result = work(inner, now);
        for (ticket, decision) in inner.governor.take_decisions() {
            match inner.waiters.remove(&ticket) {
                Some(Waiter::Request(decide)) => _ = decide.send(decision),
                Some(Waiter::Observed) => inner.governor.finish(ticket, Outcome::Abandoned, now),
                None => {}
            }
        }
        self.waiting.store(inner.waiters.len(), Ordering::Relaxed);
        result
    }
}

async fn keep_time(application: Weak<Application>) {
    let mut gauge = PressureGauge::default();
    while let Some(application) = application.upgrade() {
        let advance = |governor: &mut Governor, now| {
            governor.advance(now);
            application.is_strained.store(governor.is_strained(), Ordering::Relaxed);
            let saved_s = application.saved_micros.swap(0, Ordering::Relaxed) as f64 / 1e6;
            gauge.update(governor.occupancy(now), saved_s, now);
            application.pressure.store(gauge.pressure as u8, Ordering::Relaxed);
        };
        // If the clock stopped, those who wait would never hear.
        _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| application.with(advance)));
        drop(application);
        tokio::time::sleep(TICK).await;
    }
}
