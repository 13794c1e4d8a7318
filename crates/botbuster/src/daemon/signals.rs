//! The signals that stop `watch`, or make it read its config again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tracing::{info, warn};

use crate::config::LoadedConfig;
use parking_lot::Mutex;

const POLL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Signals {
    terminate: Arc<AtomicBool>,
    reload: Arc<AtomicBool>,
    refusal: Mutex<Option<String>>,
}

impl Signals {
    /// A second request to stop ends the process at once.
    pub fn listen() -> Result<Self> {
        let signals = Self::default();
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_shutdown(signal, 2, signals.terminate.clone())?;
            signal_hook::flag::register(signal, signals.terminate.clone())?;
        }
        signal_hook::flag::register(SIGHUP, signals.reload.clone())?;
        Ok(signals)
    }

    pub fn ask_to_reload(&self) {
        self.reload.store(true, Ordering::Relaxed);
    }

    pub fn is_terminated(&self) -> bool {
        self.terminate.load(Ordering::Relaxed)
    }

    /// Says why a reload has kept the old config. That stands until the next one.
    pub fn refuse(&self, why: String) {
        warn!("{why}");
        *self.refusal.lock() = Some(why);
    }

    pub fn refusal(&self) -> Option<String> {
        self.refusal.lock().clone()
    }

    /// Waits for a signal for as long as `keeps_waiting` says. Returns the config to go on with, if it was to reload.
    pub fn wait(
        &self,
        keeps_waiting: impl Fn() -> bool,
        present: &LoadedConfig,
        read: impl Fn() -> Result<LoadedConfig>,
    ) -> Option<LoadedConfig> {
        let mut next = None;
        while next.is_none() && !self.is_terminated() && keeps_waiting() {
            std::thread::sleep(POLL);
            if self.reload.swap(false, Ordering::Relaxed) {
                *self.refusal.lock() = None;
                match read() {
                    // Rotation scripts send this signal to anything that has a log open.
                    Ok(new) if new.sources == present.sources => info!("the config has not changed"),
                    Ok(new) => next = Some(new),
                    Err(error) => self.refuse(format!("the old config is kept, since the new one is wrong: {error:#}")),
                }
            }
        }
        next
    }
}
