//! The certificates for HTTPS: the operator's own, and those that an ACME authority issues for each named host.

mod acme;
mod certificate;
mod folder;
mod own;
mod renewal;
pub mod roots;
mod store;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use botbuster_edge::tls::Tls;
use tokio_util::sync::{CancellationToken, DropGuard};

pub use acme::{Authority, LETS_ENCRYPT};
pub use certificate::Certificate;
pub use folder::Folder;
pub use own::Files;
pub use store::{Errand, Store};

#[derive(Clone, Default, PartialEq)]
pub struct Settings {
    pub own: Vec<Files>,
    /// In lower case. A certificate is ordered for each of these, and for no other name.
    pub domains: Vec<String>,
    pub authority: Authority,
    pub state: PathBuf,
    pub is_in_a_fleet: bool,
}

/// It lasts as long as the process, so no failure of the detector or its database stops a renewal.
pub struct Certificates {
    pub store: Arc<Store>,
    /// Dropping the guard ends the threads that work by those settings.
    running: Option<(Settings, DropGuard)>,
}

impl Certificates {
    pub fn new() -> Result<Self> {
        Ok(Self { store: Arc::new(Store::new(Tls::new()?)), running: None })
    }

    /// Returns once the certificates that are at hand are in use. With `None` there is no HTTPS.
    pub fn configure(&mut self, settings: Option<Settings>) -> Result<()> {
        if self.running.as_ref().map(|(present, _)| present) == settings.as_ref() {
            return Ok(());
        }
        let wanted = settings.clone().unwrap_or_default();
        let own = wanted.own.iter().map(Files::read).collect::<Result<_>>()?;
        self.running = None;
        self.store.begin(own, &wanted.domains, Folder::new(&wanted.state, &wanted.authority.directory));
        let stop = CancellationToken::new();
        own::follow(wanted.own, self.store.clone(), stop.clone());
        renewal::start(wanted.domains, wanted.authority, wanted.is_in_a_fleet, self.store.clone(), stop.clone())?;
        self.running = settings.map(|settings| (settings, stop.drop_guard()));
        Ok(())
    }
}
