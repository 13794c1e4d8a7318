//! The proxy's own requests, on their way to the detector. The proxy never waits for that.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use botbuster_logs::{Batch, Request, Tally};

use super::Input;
use crate::state::Service;
use botbuster_edge::{Recorder, Shards};

const POLL: Duration = Duration::from_millis(100);
/// Past this many bytes, requests are dropped. That is several seconds of the fastest flood.
const MAX_BYTES: usize = 64 << 20;
/// What a request takes besides its text.
const ENTRY_BYTES: usize = 96;
/// A loss stays a problem for this long.
const LOSS_TIME: Duration = Duration::from_secs(30);
/// A thread tells the others what it holds in steps of this many bytes.
const STEP_BYTES: usize = 64 << 10;

/// What one thread has written.
#[derive(Default)]
struct Pending {
    batch: Batch,
    untrusted_forwards: u64,
    bytes: usize,
    since: Option<Instant>,
    has_dropped: bool,
}

#[derive(Default)]
pub struct Journal {
    pending: Shards<Pending>,
    steps: AtomicUsize,
}

impl Recorder for Journal {
    fn record(&self, request: &Request<'_>, is_untrusted_forward: bool) {
        let pending = &mut *self.pending.of_this_thread();
        pending.has_dropped |= self.steps.load(Ordering::Relaxed) >= MAX_BYTES / STEP_BYTES;
        if pending.has_dropped {
            return;
        }
        let (texts, steps) =
            ([request.method, request.target, request.host, request.agent, request.referer], pending.steps());
        pending.bytes += ENTRY_BYTES + texts.map(<[u8]>::len).iter().sum::<usize>();
        if pending.steps() > steps {
            self.steps.fetch_add(pending.steps() - steps, Ordering::Relaxed);
        }
        pending.since.get_or_insert_with(Instant::now);
        pending.untrusted_forwards += u64::from(is_untrusted_forward);
        pending.batch.push(request);
    }
}

impl Journal {
    /// Sends the requests on until `service` stops.
    pub fn feed(&self, service: &Service, sender: &SyncSender<Input>) {
        let mut dropped: Option<Instant> = None;
        while !service.is_stopping() {
            let (input, has_dropped) = self.take();
            dropped = has_dropped.then(Instant::now).or(dropped.filter(|when| when.elapsed() < LOSS_TIME));
            let problem =
                dropped.map(|_| "the detector has missed requests, since they came faster than it took them".into());
            service.set_problem("showing the detector every request", problem);
            if input.len() > 0 && sender.send(input).is_err() {
                return;
            }
            std::thread::sleep(POLL);
        }
    }

    /// All threads' requests in order of time, and whether any were dropped.
    pub fn take(&self) -> (Input, bool) {
        let all: Vec<Pending> = self.pending.each().map(|mut pending| std::mem::take(&mut *pending)).collect();
        self.steps.fetch_sub(all.iter().map(Pending::steps).sum(), Ordering::Relaxed);
        let mut order: Vec<(i64, &Batch, usize)> = Vec::new();
        for Pending { batch, .. } in &all {
            order.extend(batch.iter().enumerate().map(|(index, request)| (request.micros, batch, index)));
        }
        order.sort_by_key(|&(micros, ..)| micros);
        let mut batch = Batch::for_bytes(all.iter().map(|pending| pending.bytes).sum());
        order.into_iter().for_each(|(_, from, index)| batch.push(&from.get(index)));
        let tally = Tally {
            untrusted_forwards: all.iter().map(|pending| pending.untrusted_forwards).sum(),
            ..Tally::default()
        };
        let waiting_since = all.iter().filter_map(|pending| pending.since).min();
        (Input { waiting_since, ..Input::of(batch, tally) }, all.iter().any(|pending| pending.has_dropped))
    }
}

impl Pending {
    fn steps(&self) -> usize {
        self.bytes / STEP_BYTES
    }
}

#[test]
fn the_threads_requests_come_in_order_of_time_and_within_one_cap() {
    let (journal, agent) = (Journal::default(), [b'a'; 50_000]);
    let add_from_two_threads = |count: i64| {
        let add = |first: i64| {
            for micros in (first..count).step_by(2) {
                let request = Request::new(micros, botbuster_logs::Peer::Name("a"), b"GET", b"/");
                journal.record(&Request { agent: &agent, ..request }, false);
            }
        };
        std::thread::scope(|scope| _ = [0, 1].map(|first| scope.spawn(move || add(first))));
        journal.take()
    };
    let (input, has_dropped) = add_from_two_threads(2000);
    assert!(has_dropped && (1300..1350).contains(&input.len()), "{}", input.len());
    let (input, has_dropped) = add_from_two_threads(1000);
    assert!(!has_dropped && input.requests().map(|request| request.micros).eq(0..1000));
}
