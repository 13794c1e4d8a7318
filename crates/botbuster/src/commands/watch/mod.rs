//! `botbuster watch`; `ship`, which has a shipper in the engine's place; and `proxy`, which is its own log.
//!
//! The front takes requests for as long as the process runs. A reload stops every other part cleanly and starts it
//! again, so each setting can change and none needs code of its own.

mod args;
mod enforcements;
mod front;
mod learn;
mod panics;
mod parts;
mod signals;

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use anyhow::{Error, Result};
use tracing::{info, warn};

use crate::state::{Role, with_damage_advice};
use crate::text;
use crate::web::Dashboard;
use args::Setup;
pub use args::{Args, ProxyArgs};
use front::Front;
use parts::Parts;
use signals::Signals;

/// The proxy tries its failed parts again after this long.
const RETRY_TIME: Duration = Duration::from_secs(5);
/// It tells of their failure for this long after they have started again.
const FAILURE_TIME: Duration = Duration::from_secs(60);

struct Process {
    args: Args,
    role: Role,
    setup: Setup,
    front: Front,
    signals: Signals,
    /// Why the proxy's parts last failed, and when.
    failure: Option<(String, Instant)>,
}

pub fn run(args: Args, role: Role) -> Result<()> {
    choose_tls();
    let setup = args.setup(role)?;
    panics::handle(setup.config.proxy.is_some());
    if let Some(past) = parts::past(&setup.config)? {
        past.check()?;
    }
    let signals = Signals::listen()?;
    if !is_journal() {
        text::stderr::show_times();
    }
    let mut process = Process { front: Front::new(&setup.config)?, args, role, setup, signals, failure: None };
    let ended = process.run();
    process.front.close();
    ended
}

impl Process {
    fn run(&mut self) -> Result<()> {
        let mut parts = self.start()?;
        if let Some((past, proxy)) = parts::past(&self.setup.config)?.zip(self.front.proxy.as_ref()) {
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

    /// Starts everything for the present setup. `None` if only the proxy's front is running.
    fn start(&mut self) -> Result<Option<Parts>> {
        let config = &self.setup.config;
        self.front.configure_gate(config)?;
        let parts = match panics::contain(|| Parts::start(config, self.role, self.args.from_start, &self.front)) {
            Ok(parts) => Some(parts),
            Err(error) => self.survive(error).map(|()| None)?,
        };
        self.front.open(&self.setup.config)?;
        Ok(parts)
    }

    /// If the parts `were_failing` already, the new config is not to blame for that, and the proxy keeps it.
    fn reload(&mut self, new: Setup, were_failing: bool) -> Result<Option<Parts>> {
        let old = std::mem::replace(&mut self.setup, new);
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
        self.setup = old;
        self.start()
    }

    /// Runs until they stop. Returns the setup to go on with, if that is why, and whether they failed.
    fn run_parts(&mut self, parts: Parts) -> Result<(Option<Setup>, bool)> {
        let service = parts.service();
        let keeps_running = || {
            self.front.report(&service);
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
                let reloaded = self.signals.wait(keeps_running, &self.setup, || self.args.setup(self.role));
                service.stop.store(true, std::sync::atomic::Ordering::Relaxed);
                reloaded
            });
            (panics::contain(|| parts.run()), reloaded.join().ok().flatten())
        });
        self.failure.take_if(|(_, when)| when.elapsed() >= FAILURE_TIME);
        match ended {
            Ok(()) => Ok((reloaded, false)),
            Err(error) => self.survive(error).map(|()| (reloaded.or_else(|| self.wait_to_retry()), true)),
        }
    }

    /// The proxy goes on without its other parts. To anything else, `error` is the end.
    fn survive(&mut self, error: Error) -> Result<()> {
        if self.setup.config.proxy.is_none() {
            return Err(error);
        }
        let why = format!("{:#}", with_damage_advice(error));
        let problem =
            format!("the proxy and its governor go on, but nobody new is banned, and there is no dashboard: {why}");
        if self.failure.replace((why.clone(), Instant::now())).is_none_or(|(before, _)| before != why) {
            warn!("{problem}");
        }
        self.front.web.set_dashboard(Dashboard::Failed(problem));
        Ok(())
    }

    fn wait_to_retry(&self) -> Option<Setup> {
        let began = Instant::now();
        self.signals.wait(|| began.elapsed() < RETRY_TIME, &self.setup, || self.args.setup(self.role))
    }
}

pub fn choose_tls() {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds minutes sooner than the alternative"
    )]
    let tls = rustls::crypto::ring::default_provider();
    _ = tls.install_default();
}

/// Whether standard error goes to systemd's journal, which adds times of its own. A child inherits the variable,
/// so it must name this very stream.
fn is_journal() -> bool {
    let stream = std::fs::metadata("/proc/self/fd/2").ok().map(|file| format!("{}:{}", file.dev(), file.ino()));
    stream.is_some() && std::env::var("JOURNAL_STREAM").ok() == stream
}
