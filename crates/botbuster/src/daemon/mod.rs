//! `botbuster watch`; `ship`, which has a shipper in the engine's place; and `proxy`, which is its own log.
//!
//! The front takes requests for as long as the process runs. A reload stops every other part cleanly and starts it
//! again, so each setting can change and none needs code of its own.

mod cache_sync;
mod enforcements;
mod front;
mod gate_sync;
mod keeper;
mod learn;
mod log_tap;
mod logins;
mod monitor;
mod panics;
mod parts;
mod signals;
mod sockets;
#[cfg(test)]
mod views_agree;

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Error, Result};
use front::Front;
use parts::Parts;
use signals::Signals;
use sockets::Sockets;
use tracing::{info, warn};

use crate::config::LoadedConfig;
use crate::state::{Role, Status, Store, with_damage_advice};
use crate::web::Dashboard;
use crate::{history, text};

/// The proxy tries its failed parts again after this long.
const RETRY_TIME: Duration = Duration::from_secs(5);
/// It tells of their failure for this long after they have started again.
const FAILURE_TIME: Duration = Duration::from_secs(60);

struct Process<'a> {
    load: Load<'a>,
    role: Role,
    from_start: bool,
    loaded: LoadedConfig,
    front: Front,
    sockets: &'a mut Sockets,
    signals: Signals,
    /// Why the proxy's parts last failed, and when.
    failure: Option<(String, Instant)>,
    /// How many bans the gate had when it last had news of them. `None` until it has had any.
    bans_held: Option<u64>,
}

/// Reads the config: at the start, and again at each reload.
type Load<'a> = &'a (dyn Fn() -> Result<LoadedConfig> + Sync);

/// With `from_start`, a new state reads the logs from their first line.
pub fn run(load: Load<'_>, role: Role, from_start: bool) -> Result<()> {
    let mut sockets = Sockets::of_service();
    // Otherwise visitors would wait at a port that nobody serves, and a web server before it would not go round it.
    run_with(load, role, from_start, &mut sockets).inspect_err(|_| sockets.release_all())
}

fn run_with(load: Load<'_>, role: Role, from_start: bool, sockets: &mut Sockets) -> Result<()> {
    choose_tls();
    let loaded = load()?;
    panics::handle(loaded.config.proxy.is_some());
    if let Some(past) = parts::past(&loaded.config)? {
        past.check()?;
    }
    let signals = Signals::listen()?;
    if !is_journal() {
        text::stderr::show_times();
    }
    let mut process = Process {
        front: Front::new(&loaded.config)?,
        sockets,
        load,
        role,
        from_start,
        loaded,
        signals,
        failure: None,
        bans_held: None,
    };
    let ended = process.run();
    let (journal, has_run) = (process.front.journal.clone(), process.bans_held.is_some());
    process.front.close(process.sockets);
    if has_run && ended.is_ok() {
        let keep = |store: Store| history::keep_last(journal.take().0.requests(), &store).and_then(|()| store.close());
        if let Err(error) = Store::open(&process.loaded.config.state_folder()).and_then(keep) {
            warn!("the last requests are missing from the history: {error:#}");
        }
    }
    ended
}

impl Process<'_> {
    fn run(&mut self) -> Result<()> {
        let mut parts = self.start()?;
        if let Some((past, proxy)) = parts::past(&self.loaded.config)?.zip(self.front.proxy.as_ref()) {
            past.teach_governors(proxy.routing());
        }
        loop {
            let (reloaded, has_failed) = match parts {
                Some(parts) => self.run_parts(parts)?,
                None => (self.wait_to_retry(), true),
            };
            parts = match reloaded {
                _ if self.signals.is_terminated() => return Ok(()),
                Some(new) => self.reload(new, has_failed)?,
                None if has_failed => self.start()?,
                None => return Ok(()),
            };
        }
    }

    /// Starts everything for the present config. `None` if only the proxy's front is running.
    fn start(&mut self) -> Result<Option<Parts>> {
        let config = &self.loaded.config;
        self.front.configure_gate(config)?;
        let parts = match panics::contain(|| Parts::start(config, self.role, self.from_start, &self.front)) {
            Ok(parts) => Some(parts),
            Err(error) => self.survive(error).map(|()| None)?,
        };
        self.front.open(&self.loaded.config, self.sockets)?;
        Ok(parts)
    }

    /// If the parts `were_failing` already, the new config is not to blame for that, and the proxy keeps it.
    fn reload(&mut self, new: LoadedConfig, were_failing: bool) -> Result<Option<Parts>> {
        let old = std::mem::replace(&mut self.loaded, new);
        let why = match self.start() {
            Ok(Some(parts)) => {
                info!("the new config is in use");
                return Ok(Some(parts));
            }
            Ok(None) if were_failing => {
                let why = self.failure.as_ref().map_or("", |(why, _)| why);
                warn!("the proxy has the new config, but its other parts still fail: {why}");
                return Ok(None);
            }
            Ok(None) => self.failure.take().map(|(why, _)| why).unwrap_or_default(),
            Err(error) => format!("{error:#}"),
        };
        self.signals.refuse(format!("the old config is kept, since the new one fails: {why}"));
        self.loaded = old;
        self.start()
    }

    /// Runs until they stop. Returns the config to go on with, if that is why, and whether they failed.
    fn run_parts(&mut self, parts: Parts) -> Result<(Option<LoadedConfig>, bool)> {
        let service = parts.service();
        let keeps_running = || {
            self.front.report(&service);
            if service.wants_reload.swap(false, Ordering::Relaxed) {
                self.signals.ask_to_reload();
            }
            service.status().refused_config = self.signals.refusal();
            let failure = self.failure.as_ref().filter(|(_, when)| when.elapsed() < FAILURE_TIME);
            service.set_problem(
                "running",
                failure.map(|(why, _)| format!("the detector was started again, after: {why}")),
            );
            !service.is_stopping() && !panics::has_happened()
        };
        let (ended, reloaded) = std::thread::scope(|scope| {
            let reloaded = scope.spawn(|| {
                let reloaded = self.signals.wait(keeps_running, &self.loaded, self.load);
                service.stop.cancel();
                reloaded
            });
            (panics::contain(|| parts.run()), reloaded.join().ok().flatten())
        });
        self.bans_held = Some(service.status().bans);
        self.failure.take_if(|(_, when)| when.elapsed() >= FAILURE_TIME);
        match ended {
            Ok(()) => Ok((reloaded, false)),
            Err(error) => self.survive(error).map(|()| (reloaded.or_else(|| self.wait_to_retry()), true)),
        }
    }

    /// The proxy goes on without its other parts. To anything else, `error` is the end.
    fn survive(&mut self, error: Error) -> Result<()> {
        if self.loaded.config.proxy.is_none() {
            return Err(error);
        }
        let why = format!("{:#}", with_damage_advice(error));
        let problem =
            format!("the proxy and its governor go on, but nobody new is banned, and there is no dashboard: {why}");
        if self.failure.replace((why.clone(), Instant::now())).is_none_or(|(before, _)| before != why) {
            warn!("{problem}");
        }
        let mut status = Status { faults: [("running", problem)].into(), ..Status::default() };
        if let Some(gate) = &self.front.gate {
            // A state that cannot be written may still be read.
            self.bans_held =
                self.bans_held.or_else(|| gate_sync::copy_once(gate, &self.loaded.config.state_folder()).ok());
            status.present.totals = self.front.totals.lock().outcomes;
            let counts = gate.counts();
            status.gate = Some(gate_sync::gate_counts(&counts));
            (status.rulings, status.bans) = (counts.rulings, self.bans_held.unwrap_or(0));
        }
        self.front.web.set_dashboard(Dashboard::Failed(Arc::new(status)));
        Ok(())
    }

    fn wait_to_retry(&self) -> Option<LoadedConfig> {
        let began = Instant::now();
        self.signals.wait(|| began.elapsed() < RETRY_TIME, &self.loaded, self.load)
    }
}

pub fn choose_tls() {
    _ = Arc::unwrap_or_clone(botbuster_edge::tls::provider()).install_default();
}

/// Whether standard error goes to systemd's journal, which adds times of its own. A child inherits the variable,
/// so it must name this very stream.
fn is_journal() -> bool {
    let stream = std::fs::metadata("/proc/self/fd/2").ok().map(|file| format!("{}:{}", file.dev(), file.ino()));
    stream.is_some() && std::env::var("JOURNAL_STREAM").ok() == stream
}
