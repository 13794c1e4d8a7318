//! For a web server that asks the gate: the gate sees each request begin, and the log shows it end.
//!
//! The ledger matches the two. That tells the governor what is in flight, and the operator what got past the gate.

mod entries;
mod tap;
mod trust;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ahash::RandomState;
use botbuster_core::Client;
use botbuster_logs::Request;

use super::answer::Answer;
use super::seconds;
use super::visit::{Visit, static_ending};
use crate::admission::{LogOutcomes, Place};
use crate::policy::target;
use entries::{Entries, Entry};
pub use tap::tap;
use trust::{Kind, Trust};

/// A line is late if it is read this many seconds after it could have been written.
const LATE_S: f64 = 0.5;
/// The log is read in a hurry for this long after a request was given a place.
const HURRY: Duration = Duration::from_secs(30);

pub struct Ledger {
    hasher: RandomState,
    books: Mutex<Books>,
    /// Lines are awaited, so the log should be read without delay.
    pub is_hurried: Arc<AtomicBool>,
}

struct Books {
    entries: Entries,
    trust: Trust,
    outcomes: LogOutcomes,
    last_place: Option<Instant>,
    /// Since 1970. Requests from before it were not asked about.
    began: f64,
    /// The latest time in the log.
    newest: f64,
}

impl Ledger {
    pub fn new() -> Self {
        let books = Books {
            entries: Entries::default(),
            trust: Trust::default(),
            outcomes: LogOutcomes::default(),
            last_place: None,
            began: seconds(),
            newest: 0.0,
        };
        Self { hasher: RandomState::new(), books: Mutex::new(books), is_hurried: Arc::default() }
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn key(&self, client: &Client, method: &[u8], routed: &[u8]) -> u64 {
        self.hasher.hash_one((client, method, routed))
    }

    fn kind(&self, site: &str, visit: &Visit<'_>) -> Kind {
        Kind { site: self.hasher.hash_one(site), ending: static_ending(visit.path()) }
    }

    /// Whether the log can be relied on to show, in time, the end of such a request to the server `site`.
    pub fn will_see(&self, site: &str, visit: &Visit<'_>) -> bool {
        self.books().trust.will_see(self.kind(site, visit), Instant::now())
    }

    /// Enters what the gate has said of a request. A place is freed when the request's line comes.
    pub fn enter(&self, site: &str, visit: &Visit<'_>, judged: Result<Option<Place>, Answer>) {
        let (key, kind, at) =
            (self.key(&visit.client, visit.method, &visit.routed), self.kind(site, visit), Instant::now());
        let mut books = self.books();
        books.trust.note_asked(judged.is_err(), at);
        if judged.is_ok() {
            books.last_place = Some(at);
            self.is_hurried.store(true, Ordering::Relaxed);
        }
        books.entries.add(key, judged.is_err(), Entry { at, kind, place: judged.ok().flatten() });
    }

    /// Takes a line that has just been read.
    fn see(&self, client: &Client, line: &Request<'_>) {
        let key = self.key(client, line.method, &target::routed(line.target));
        let (now, logged_s) = (Instant::now(), line.response_seconds());
        let (books, written) = (&mut *self.books(), line.micros as f64 / 1e6);
        books.trust.note_line();
        books.outcomes.note(line.status);
        let may_be_refusal = matches!(line.status, 303 | 403 | 429 | 499 | 503);
        let Some((entry, was_refused)) = books.entries.take(key, may_be_refusal) else {
            if written - logged_s.unwrap_or(0.0) > books.began + 1.0 {
                books.trust.note_unasked(line.status, now);
            }
            return;
        };
        // A line's time may be its request's start, and is cut to a whole second. A slow client's line is old when it
        // is written, so only the newest time counts: nobody must be able to blind the governor.
        books.newest = books.newest.max(written + logged_s.unwrap_or(0.0)).min(seconds());
        let is_late = seconds() - books.newest - 1.0 > LATE_S;
        books.trust.note_match(entry.kind, was_refused, line.status, is_late, now);
        if let Some(place) = entry.place {
            // The server's own time includes the wait at the gate.
            let seconds = place.began.elapsed().as_secs_f64().min(logged_s.unwrap_or(f64::INFINITY));
            if logged_s.is_some() || !is_late {
                place.finish(books.outcomes.of(line.status, seconds));
            }
        }
    }

    /// Gives up on lines that are overdue. Returns why the governor cannot see, and what gets past the gate.
    fn review(&self) -> (Option<String>, Option<String>) {
        let (now, books) = (Instant::now(), &mut *self.books());
        books.entries.expire(now, |entry| books.trust.note_lost(entry.kind, entry.at));
        if books.trust.is_blind(now) {
            books.entries.free_places();
        }
        self.is_hurried.store(books.last_place.is_some_and(|at| now - at < HURRY), Ordering::Relaxed);
        (books.trust.blindness(now), books.trust.bypass(now))
    }

    /// After a pause in the reading, the time that a line is seen says nothing.
    fn resume(&self) {
        self.books().entries.free_places();
    }
}
