//! The proxy's own requests, on their way to the detector. The proxy never waits for that.

use std::sync::mpsc::SyncSender;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use botbuster_logs::{Batch, Request, Tally};

use super::Input;
use crate::state::Service;

const POLL: Duration = Duration::from_millis(100);
/// Past this many bytes, requests are dropped. That is several seconds of the fastest flood.
const MAX_BYTES: usize = 64 << 20;
/// What a request takes besides its text.
const ENTRY_BYTES: usize = 96;
/// A loss stays a problem for this long.
const LOSS_TIME: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Pending {
    batch: Batch,
    tally: Tally,
    bytes: usize,
    since: Option<Instant>,
    has_dropped: bool,
}

#[derive(Default)]
pub struct Journal(Mutex<Pending>);

impl Journal {
    fn pending(&self) -> MutexGuard<'_, Pending> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `is_untrusted_forward` if it named a client that was not believed.
    pub fn add(&self, request: &Request<'_>, is_untrusted_forward: bool) {
        let pending = &mut *self.pending();
        pending.has_dropped |= pending.bytes >= MAX_BYTES;
        if !pending.has_dropped {
            let texts = [request.method, request.target, request.host, request.agent, request.referer];
            pending.bytes += ENTRY_BYTES + texts.map(<[u8]>::len).iter().sum::<usize>();
            pending.since.get_or_insert_with(Instant::now);
            pending.tally.untrusted_forwards += u64::from(is_untrusted_forward);
            pending.batch.push(request);
        }
    }

    /// Sends the requests on until `service` stops.
    pub fn feed(&self, service: &Service, sender: &SyncSender<Input>) {
        let mut dropped: Option<Instant> = None;
        while !service.is_stopping() {
            let Pending { batch, tally, since, has_dropped, .. } = std::mem::take(&mut *self.pending());
            dropped = has_dropped.then(Instant::now).or(dropped.filter(|when| when.elapsed() < LOSS_TIME));
            let problem =
                dropped.map(|_| "the detector has missed requests, since they came faster than it took them".into());
            service.set_problem("showing the detector every request", problem);
            if !batch.is_empty() && sender.send(Input { waiting_since: since, ..Input::of(batch, tally) }).is_err() {
                return;
            }
            std::thread::sleep(POLL);
        }
    }
}
