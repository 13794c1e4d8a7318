//! The governors at work: one for each application, with a clock, and requests that wait for their turn.

mod application;
mod handover;
mod outcome;
mod pressure;

use std::collections::BTreeMap;
use std::sync::Arc;

use botbuster_core::Client;
use botbuster_core::governor::{Governor, Outcome, RestoreError, Tuning};
use parking_lot::Mutex;

pub use application::{Application, Permit};
pub(crate) use handover::Handover;
pub use outcome::{LogOutcomes, learn, outcome};
pub(crate) use pressure::Pressure;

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
        let mut applications = self.applications.lock();
        let name = if applications.len() < MAX_APPLICATIONS || applications.contains_key(name) { name } else { "" };
        if let Some(known) = applications.get(name) {
            return known.clone();
        }
        let copy = || Governor::restore(&applications.get("")?.snapshot(), self.tuning.clone()).ok();
        let governor =
            self.saved.lock().remove(name).or_else(copy).unwrap_or_else(|| Governor::new(self.tuning.clone()));
        let application = Application::start(name, governor, &self.runtime);
        applications.insert(name.into(), application.clone());
        application
    }

    /// Keeps a stored governor for when its application is asked for. One that is running already knows better.
    pub fn restore(&self, name: String, snapshot: &[u8]) -> Result<(), RestoreError> {
        if !self.applications.lock().contains_key(&name) {
            self.saved.lock().insert(name, Governor::restore(snapshot, self.tuning.clone())?);
        }
        Ok(())
    }

    pub fn all(&self) -> Vec<Arc<Application>> {
        self.applications.lock().values().cloned().collect()
    }

    /// Those who have come to count as having come before, for the rest of a fleet.
    pub fn take_new_visitors(&self) -> Vec<Client> {
        self.all().iter().flat_map(|application| application.with(Governor::take_new_visitors)).collect()
    }

    /// Takes the earlier visitors of another node. Nodes may name their applications differently, so all hear of all.
    pub fn add_visitors(&self, clients: &[Client]) {
        // A gate that has not been asked yet has none, and those that it gets will begin from this one.
        if self.applications.lock().is_empty() {
            self.application("");
        }
        self.all().iter().for_each(|application| application.with(|governor, _| governor.add_visitors(clients)));
    }

    pub fn keep_only(&self, is_wanted: impl Fn(&str) -> bool) {
        self.applications.lock().retain(|name, _| is_wanted(name));
    }
}

/// Ends `permit`, unless it has been ended or there never was one.
pub(crate) fn finish(permit: &mut Option<Permit>, outcome: Outcome) {
    if let Some(permit) = permit.take() {
        permit.finish(outcome);
    }
}
