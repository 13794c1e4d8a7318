//! The governors at work: one for each application, with a clock, and requests that wait for their turn.

mod application;
mod keeper;
mod monitor;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use botbuster_core::governor::{Governor, Outcome, Tuning};

pub use application::{Application, Place};
pub use keeper::keep;

/// Past this many, further names share the application that has none.
pub const MAX_APPLICATIONS: usize = 256;

/// They outlast reloads, and a state that fails.
pub struct Governors {
    tuning: Tuning,
    applications: Mutex<BTreeMap<String, Arc<Application>>>,
    /// The stored snapshots of applications that have not been asked for yet.
    saved: Mutex<BTreeMap<String, Governor>>,
    runtime: tokio::runtime::Handle,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Governors {
    /// Their clocks run in `runtime`.
    pub fn new(tuning: Tuning, runtime: tokio::runtime::Handle) -> Self {
        Self { tuning, applications: Mutex::default(), saved: Mutex::default(), runtime }
    }

    /// A new one begins from its snapshot, or else from what the one with no name has learned from a log.
    pub fn application(&self, name: &str) -> Arc<Application> {
        let mut applications = locked(&self.applications);
        let name = if applications.len() < MAX_APPLICATIONS || applications.contains_key(name) { name } else { "" };
        if let Some(known) = applications.get(name) {
            return known.clone();
        }
        let copy = || Governor::restore(&applications.get("")?.snapshot(), self.tuning.clone()).ok();
        let governor =
            locked(&self.saved).remove(name).or_else(copy).unwrap_or_else(|| Governor::new(self.tuning.clone()));
        let application = Application::start(name, governor, &self.runtime);
        applications.insert(name.into(), application.clone());
        application
    }

    pub fn all(&self) -> Vec<Arc<Application>> {
        locked(&self.applications).values().cloned().collect()
    }

    pub fn keep_only(&self, is_wanted: impl Fn(&str) -> bool) {
        locked(&self.applications).retain(|name, _| is_wanted(name));
    }
}

/// Ends `place`, unless it has been ended or there never was one.
pub fn finish(place: &mut Option<Place>, outcome: Outcome) {
    if let Some(place) = place.take() {
        place.finish(outcome);
    }
}

/// What an answer with `status` says of its application, if it took `seconds`.
pub fn outcome(status: u16, seconds: f64) -> Outcome {
    match status {
        101 => Outcome::Unknown,
        // nginx's status for a client that has hung up, and Caddy's.
        499 | 0 => Outcome::Abandoned,
        502..=504 => Outcome::Failed(seconds),
        500 => Outcome::Error,
        _ => Outcome::Answered(seconds),
    }
}

/// Teaches `application` one line of a log's past.
pub fn learn(application: &Application, client: &botbuster_core::Client, line: &botbuster_logs::Request<'_>) {
    let seconds = line.response_seconds();
    let outcome = match (line.status, seconds) {
        // Whoever was refused has not been a visitor.
        (403 | 429 | 444, _) => return,
        (499 | 502..=504, _) => Outcome::Failed(seconds.unwrap_or(0.0)),
        (status, Some(seconds)) => outcome(status, seconds),
        (_, None) => Outcome::Unknown,
    };
    application.with(|governor, _| governor.learn(client, line.method, line.target, outcome, line.micros as f64 / 1e6));
}
