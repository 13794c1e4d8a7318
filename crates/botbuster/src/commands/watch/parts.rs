//! Starts the parts of `watch` for one config, and stops them.
//!
//! Feeds send requests to the engine, which runs the detector and sends its findings to the
//! store. Enforcers and the web server read the store.

use std::fs::File;
use std::sync::Arc;
use std::sync::mpsc::{channel, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use botbuster_core::detector::Detector;
use tokio::runtime::Runtime;

use super::enforcements::enforcements;
use crate::commands::config::Config;
use crate::commands::flags::DEFAULT_STATE;
use crate::engine::{Engine, EventFile, StoreWriter, search_engines};
use crate::fleet::shipper::Shipper;
use crate::gate::Gate;
use crate::health::{self, Inputs, Lookout};
use crate::state::{Role, Service, Store};
use crate::text::{counted, tell};
use crate::{enforce, feed, fleet, web};

/// How many bans of one decision are stored with their weightiest requests.
const DETAILED_BANS: usize = 5000;
/// Jobs that may wait for the store's writer.
const WAITING_JOBS: usize = 256;
const POLL: Duration = Duration::from_millis(50);
/// Answers that are under way get this long when the web server stops.
const LAST_ANSWERS: Duration = Duration::from_secs(2);

pub struct Parts {
    /// Takes the requests until the service stops.
    work: Box<dyn FnOnce() -> Result<()>>,
    threads: Threads,
    store: Store,
    _lock: File,
}

/// What runs beside the engine. Dropping it ends them, also when a start has failed half way.
struct Threads {
    service: Arc<Service>,
    running: Vec<JoinHandle<()>>,
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.service.close();
        self.running.drain(..).for_each(|thread| _ = thread.join());
    }
}

impl Parts {
    pub fn start(config: &Config, role: Role, from_start: bool) -> Result<Self> {
        let options = config.input.options()?;
        let folder = config.state.clone().unwrap_or(DEFAULT_STATE.into());
        let store = Store::create(&folder)?;
        let lock = store.lock()?;
        let lifted = store.change(|| {
            store.follow_clock()?;
            store.remember("exempt", &config.detection.exempt(&options)?)?;
            store.remember("ipv6_prefix", &config.detection.ipv6_prefix())?;
            store.pardon_exempt()
        })?;
        if lifted > 0 {
            tell("info", format_args!("lifted {} of addresses that are now exempt", counted(lifted, "ban")));
        }
        let as_worker = config.fleet.as_ref().filter(|_| role == Role::Watch);
        if as_worker.map(|fleet| fleet.has_thin_past(&store)).transpose()? == Some(true) {
            tell("info", "this worker now sees the whole site, and learns it afresh from the stream");
            store.change(|| store.forget_learning())?;
        }
        let detector = (role == Role::Watch).then(|| detector(config, &store, from_start)).transpose()?;

        let service = Arc::new(Service::new(role, config.enforcer_names()));
        service.status().fleet = config.fleet.as_ref().map(|_| Default::default());
        let mut threads = Threads { service: service.clone(), running: Vec::new() };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(4).build()?;
        {
            let _context = runtime.enter();
            if let Some(settings) = config.web()? {
                let gate =
                    config.gate()?.map(|gate| Gate::start(gate, store.reopen()?, service.clone())).transpose()?;
                web::start(settings, &folder, store.reopen()?, service.clone(), gate)?;
            }
            if role == Role::Watch || config.gate.is_some() {
                let engines = &config.search_engines;
                search_engines::start(&engines.domains, engines.resolver, &store, service.clone())?;
            }
        }
        let (sender, receiver) = sync_channel(Inputs::QUEUE);
        let lookout = match as_worker {
            Some(fleet) => fleet::intake::start(fleet, &store, service.clone(), sender).map(|()| None)?,
            None => {
                feed::start(&config.logs, config.syslog()?, &options, from_start, &store, runtime.handle(), sender)?;
                Some(Lookout::new(health_settings(config), store.reopen()?, service.clone()))
            }
        };
        threads.running.push(serve(runtime, service.clone()));
        for enforcer in config.enforcers()? {
            threads.running.push(enforce::spawn(enforcer, store.reopen()?, service.clone()));
        }
        if let Some(fleet) = &config.fleet {
            threads.running.extend(fleet::join(fleet, &store, &service)?);
        }
        if as_worker.is_none() || !config.enforcer_names().is_empty() {
            tell("info", service.status().mode());
        }
        let work = work(config, detector, Inputs::new(receiver, lookout), &store, service)?;
        Ok(Self { work, threads, store, _lock: lock })
    }

    pub fn service(&self) -> Arc<Service> {
        self.threads.service.clone()
    }

    pub fn run(self) -> Result<()> {
        let worked = (self.work)();
        drop(self.threads);
        worked.and_then(|()| self.store.close())
    }
}

fn health_settings(config: &Config) -> health::Settings {
    let logs = config.logs.iter().filter(|log| *log != "-").cloned().collect();
    health::Settings { logs, enforcements: enforcements(config), ipv6_prefix: config.detection.ipv6_prefix() }
}

/// Runs the listeners until `service` is closed, and then frees their ports.
fn serve(runtime: Runtime, service: Arc<Service>) -> JoinHandle<()> {
    thread::spawn(move || {
        runtime.block_on(async {
            while !service.is_closed() {
                tokio::time::sleep(POLL).await;
            }
        });
        runtime.shutdown_timeout(LAST_ANSWERS);
    })
}

/// The engine, or with no `detector` the shipper, and the store's writer beside it.
fn work(
    config: &Config,
    detector: Option<Detector>,
    inputs: Inputs,
    store: &Store,
    service: Arc<Service>,
) -> Result<Box<dyn FnOnce() -> Result<()>>> {
    let (ipv6_prefix, ban_seconds) = (config.detection.ipv6_prefix(), config.bans.duration.seconds);
    let ((to_writer, jobs), (to_engine, released)) = (sync_channel(WAITING_JOBS), channel());
    let writer = StoreWriter {
        store: store.reopen()?,
        service: service.clone(),
        ban_seconds,
        max_ban_seconds: config.bans.max_duration.seconds,
        webhook: config.webhook.is_some(),
        events: config.events.clone().map(|path| EventFile { path }),
        partitions: config.fleet.as_ref().map(|fleet| fleet.partitions),
        to_engine,
    };
    let (fleet, wants_events, store) = (config.fleet.clone(), config.events.is_some(), store.reopen()?);
    Ok(Box::new(move || {
        let writer = thread::spawn(move || writer.run(&jobs));
        let mut shipped = Ok(());
        if let Some(detector) = detector {
            Engine::new(detector, ipv6_prefix, ban_seconds, wants_events, service, to_writer).run(inputs, &released);
        } else if let Some(fleet) = &fleet {
            drop(released);
            shipped = Shipper { fleet, ipv6_prefix, store: &store, service: &service }.run(inputs);
            drop(to_writer);
        }
        shipped.and(writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }))
}

fn detector(config: &Config, store: &Store, from_start: bool) -> Result<Detector> {
    let mut settings = config.detection.settings();
    settings.detailed_bans = DETAILED_BANS;
    let Some(snapshot) = store.bytes("detector")? else {
        // A replay must sample as `scan` does, to ban the same clients.
        if !from_start {
            settings.seed = getrandom::u64().context("cannot get a random key")?;
        }
        return Ok(Detector::new(settings));
    };
    let mut detector = Detector::restore(&snapshot, settings)?;
    store.released()?.iter().for_each(|client| detector.forget(client));
    Ok(detector)
}
