//! The governors at work: one for each application, with a clock, and requests that wait for their turn.

mod application;
mod keeper;
mod monitor;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use botbuster_core::governor::{Governor, Outcome, Tuning};

use crate::shards::locked;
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
        // nginx's status for a client that has hung up.
        499 => Outcome::Abandoned,
        502..=504 => Outcome::Failed(seconds),
        500 => Outcome::Error,
        _ => Outcome::Answered(seconds),
    }
}

/// Reads the outcomes of a log's lines. A status of 0 has two meanings, which only the other lines tell apart.
#[derive(Default)]
pub struct LogOutcomes {
    has_statuses: bool,
}

impl LogOutcomes {
    /// Call it with the status of every line.
    pub fn note(&mut self, status: u16) {
        self.has_statuses |= status != 0;
    }

    /// Caddy logs 0 for a client that has hung up. In a log with no statuses every line has 0, and counts as answered.
    pub fn of(&self, status: u16, seconds: f64) -> Outcome {
        if status == 0 && self.has_statuses { Outcome::Abandoned } else { outcome(status, seconds) }
    }
}

/// Teaches `application` one line of a log's past.
pub fn learn(
    application: &Application,
    client: &botbuster_core::Client,
    line: &botbuster_logs::Request<'_>,
    outcomes: &LogOutcomes,
) {
    let seconds = line.response_seconds();
    let outcome = match (line.status, seconds) {
        // Whoever was refused has not been a visitor.
        (403 | 429 | 444, _) => return,
        (499 | 502..=504, _) => Outcome::Failed(seconds.unwrap_or(0.0)),
        (status, Some(seconds)) => outcomes.of(status, seconds),
        (_, None) => Outcome::Unknown,
    };
    application.with(|governor, _| governor.learn(client, line.method, line.target, outcome, line.micros as f64 / 1e6));
}

#[test]
fn a_status_of_0_is_a_hang_up_only_in_a_log_that_has_statuses() {
    let mut outcomes = LogOutcomes::default();
    outcomes.note(0);
    assert!(matches!(outcomes.of(0, 0.5), Outcome::Answered(0.5)));
    outcomes.note(200);
    outcomes.note(0);
    assert!(matches!(outcomes.of(0, 0.5), Outcome::Abandoned));
}
