//! For a web server that asks the gate: the gate sees each request begin, and the log shows it end.
//!
//! The ledger matches the two. That tells the governor what is in flight, and the operator what got past the gate.

mod entries;
mod trust;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use ahash::RandomState;
use botbuster_access::target;
use botbuster_core::Client;
use botbuster_logs::Request;
use botbuster_logs::handling::{Handling, Outcome};
use parking_lot::Mutex;

use crate::admission::{LogOutcomes, Permit};
use crate::clock::seconds;
use crate::visit::{Visit, asset_extension};
use entries::{Entries, Entry};
use trust::{Kind, Trust};

/// A line is late if it is read this many seconds after it could have been written.
const LATE_S: f64 = 0.5;
/// The log is read in a hurry for this long after a request was given a permit.
const HURRY: Duration = Duration::from_secs(30);

pub struct Ledger {
    hasher: RandomState,
    state: Mutex<State>,
    /// Lines are awaited, so the log should be read without delay.
    pub is_hurried: Arc<AtomicBool>,
}

struct State {
    entries: Entries,
    trust: Trust,
    outcomes: LogOutcomes,
    last_permit: Option<Instant>,
    /// Since 1970. Requests from before it were not asked about.
    began: f64,
    /// The latest time in the log.
    newest: f64,
}

impl Default for Ledger {
    fn default() -> Self {
        let state = State {
            entries: Entries::default(),
            trust: Trust::default(),
            outcomes: LogOutcomes::default(),
            last_permit: None,
            began: seconds(),
            newest: 0.0,
        };
        Self { hasher: RandomState::new(), state: Mutex::new(state), is_hurried: Arc::default() }
    }
}

impl Ledger {
    fn key(&self, client: &Client, method: &[u8], normalized: &[u8]) -> u64 {
        self.hasher.hash_one((client, method, normalized))
    }

    fn kind(&self, site: &str, visit: &Visit) -> Kind {
        Kind { site: self.hasher.hash_one(site), extension: asset_extension(visit.path()) }
    }

    /// Whether the log can be relied on to show, in time, the end of such a request to the server `site`.
    pub(super) fn will_see(&self, site: &str, visit: &Visit) -> bool {
        self.state.lock().trust.will_see(self.kind(site, visit), Instant::now())
    }

    /// Enters what the gate has said of a request. A permit is freed when the request's line comes.
    pub(super) fn enter(
        &self,
        site: &str,
        visit: &Visit,
        is_refused: bool,
        handling: Handling,
        permit: Option<Permit>,
    ) {
        let (key, kind, at) =
            (self.key(&visit.client, visit.method(), visit.normalized()), self.kind(site, visit), Instant::now());
        let mut state = self.state.lock();
        state.trust.note_asked(is_refused, at);
        if !is_refused {
            state.last_permit = Some(at);
            self.is_hurried.store(true, Ordering::Relaxed);
        }
        state.entries.add(key, is_refused, Entry { at, kind, handling, permit });
    }

    /// Takes a line that has just been read. Returns what the gate did with its request, if it was asked.
    pub fn see(&self, client: &Client, line: &Request<'_>) -> Option<Handling> {
        let key = self.key(client, line.method, &target::normalized(line.target));
        let (now, logged_s) = (Instant::now(), line.response_seconds());
        let (state, written) = (&mut *self.state.lock(), line.micros as f64 / 1e6);
        state.trust.note_line();
        state.outcomes.note(line.status);
        let may_be_refusal = matches!(line.status, 303 | 403 | 429 | 499 | 503);
        let Some((entry, was_refused)) = state.entries.take(key, may_be_refusal) else {
            if written - logged_s.unwrap_or(0.0) > state.began + 1.0 {
                state.trust.note_unasked(line.status, now);
            }
            return None;
        };
        // A line's time may be its request's start, and is cut to a whole second. A slow client's line is old when it
        // is written, so only the newest time counts: nobody must be able to blind the governor.
        state.newest = state.newest.max(written + logged_s.unwrap_or(0.0)).min(seconds());
        let is_late = seconds() - state.newest - 1.0 > LATE_S;
        state.trust.note_match(entry.kind, was_refused, line.status, is_late, now);
        if let Some(permit) = entry.permit {
            // The server's own time includes the wait at the gate.
            let seconds = permit.began.elapsed().as_secs_f64().min(logged_s.unwrap_or(f64::INFINITY));
            if logged_s.is_some() || !is_late {
                permit.finish(state.outcomes.of(line.status, seconds));
            }
        }
        let outcome = match line.status {
            _ if was_refused && may_be_refusal => entry.handling.outcome,
            // The web server may have limits of its own.
            429 | 444 => Outcome::Refused,
            status => Outcome::of_application(status, logged_s),
        };
        Some(Handling { outcome, ..entry.handling })
    }

    /// Gives up on lines that are overdue. Returns why the governor cannot see, and what gets past the gate.
    pub fn review(&self) -> (Option<String>, Option<String>) {
        let (now, state) = (Instant::now(), &mut *self.state.lock());
        state.entries.expire(now, |entry| state.trust.note_lost(entry.kind, entry.at));
        if state.trust.is_blind(now) {
            state.entries.free_permits();
        }
        self.is_hurried.store(state.last_permit.is_some_and(|at| now - at < HURRY), Ordering::Relaxed);
        (state.trust.blindness(now), state.trust.bypass(now))
    }

    /// After a pause in the reading, the time that a line is seen says nothing.
    pub fn resume(&self) {
        self.state.lock().entries.free_permits();
    }
}
