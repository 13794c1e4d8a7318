//! The reverse proxy: the gate and the governor, in the path of each request.
//!
//! It needs nothing else to be working. The detector hears of its requests through the journal, and never holds one up.

mod access_log;
mod client;
mod conversation;
mod download;
mod exchange;
mod failure;
mod head;
mod pool;
mod record;
mod routing;
mod sending;
mod tunnel;
mod upload;

use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};

use crate::admission::Governors;
use crate::feed::Journal;
use crate::gate::Gate;
use access_log::AccessLog;
pub use pool::Upstream;
pub use routing::{Routing, Site, have_several_hosts};

pub struct Settings {
    pub sites: Vec<Site>,
    pub access_log: Option<PathBuf>,
    /// Let everything by, and only count.
    pub is_observing: bool,
}

pub struct Proxy {
    gate: Arc<Gate>,
    journal: Arc<Journal>,
    access_log: Arc<AccessLog>,
    routing: RwLock<Arc<Routing>>,
}

impl Proxy {
    /// It has no application until it is configured.
    pub fn new(gate: Arc<Gate>, journal: Arc<Journal>) -> Self {
        Self { gate, journal, access_log: AccessLog::start(), routing: RwLock::default() }
    }

    /// Needs a Tokio context. Requests that are under way end as they began.
    pub fn configure(&self, settings: Settings, governors: Option<&Governors>) {
        self.access_log.write_to(settings.access_log);
        let routing = Routing::new(settings.sites, settings.is_observing, governors);
        *self.routing.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(routing);
    }

    pub fn routing(&self) -> Arc<Routing> {
        self.routing.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn access_log_problem(&self) -> Option<String> {
        self.access_log.problem()
    }

    pub fn flush(&self) {
        self.access_log.flush();
    }
}
