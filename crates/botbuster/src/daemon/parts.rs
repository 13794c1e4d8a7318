//! Starts the parts of `watch` or `proxy` for one config, and stops them.
//!
//! Feeds send requests to the engine, which runs the detector and sends its findings to the
//! store. Enforcers and the web server read the store.

use std::fs::File;
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, channel, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use botbuster_core::detector::{Detector, RestoreError};
use botbuster_edge::upstream::have_several_hosts;
use tokio::runtime::Runtime;
use tracing::{info, warn};

use super::enforcements::enforcements;
use super::front::Front;
use super::keeper::Keeper;
use super::learn::Past;
use super::{gate_sync, log_tap, logins};
use crate::config::{Config, presets};
use crate::engine::{Engine, EventFile, StoreWriter, crawlers, search_engines};
use crate::feed::screen::{self, Screen};
use crate::feed::{self, Input};
use crate::fleet::shipper::Shipper;
use crate::health::{self, Inputs, Lookout};
use crate::history::{self, History};
use crate::policy::KnownApplication;
use crate::state::{Role, Service, Store};
use crate::text::counted;
use crate::web::{self, Dashboard};
use crate::{enforce, fleet};

/// How many bans of one decision are stored with their weightiest requests.
const DETAILED_BANS: usize = 5000;
/// Jobs that may wait for the store's writer.
const WAITING_JOBS: usize = 256;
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
    web: Arc<web::Server>,
    running: Vec<JoinHandle<()>>,
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.web.set_dashboard(Dashboard::Starting);
        self.service.close();
        self.running.drain(..).for_each(|thread| _ = thread.join());
    }
}

impl Parts {
    pub fn start(config: &Config, role: Role, from_start: bool, front: &Front) -> Result<Self> {
        // A proxy in a fleet is a shipper.
        let role = if config.proxy.is_some() && config.fleet.is_some() { Role::Ship } else { role };
        let (options, folder, ipv6_prefix) =
            (config.input.options()?, config.state_folder(), config.detection.ipv6_prefix());
        let store = Store::create(&folder)?;
        let lock = store.lock()?;
        let lifted = store.change(|| {
            store.follow_clock()?;
            store.remember("exempt", &config.detection.exempt(&options)?)?;
            store.remember("ipv6_prefix", &ipv6_prefix)?;
            store.set_config_rules(config.rules()?)?;
            // In a fleet, other nodes may.
            store.set_rules_are_applied(config.applies_rules() || config.fleet.is_some())?;
            store.pardon_exempt()
        })?;
        config.warn_of_idle_rules();
        if lifted > 0 {
            info!("lifted {} of addresses that are now exempt", counted(lifted, "ban"));
        }
        let as_worker = config.fleet.as_ref().filter(|_| role == Role::Watch);
        if as_worker.map(|fleet| fleet.has_thin_past(&store)).transpose()? == Some(true) {
            info!("this worker now sees the whole site, and learns it afresh from the stream");
            store.change(|| store.forget_learning())?;
        }
        let mut detector = (role == Role::Watch).then(|| detector(config, &store, from_start)).transpose()?;
        detector.iter_mut().try_for_each(|detector| config.detection.give_owners(detector))?;

        let first_seen = front.gate.as_ref().map(|gate| gate.first_seen.clone()).unwrap_or_default();
        let enforcers = if config.is_observing() { Vec::new() } else { config.enforcer_names() };
        let service = Arc::new(Service::new(role, enforcers, first_seen));
        service.status().fleet = config.fleet.as_ref().map(|_| Default::default());
        service.status().holds_suspects = config.gate.is_some() || config.file.iter().any(|it| it.rate_limit.is_some());
        service.status().is_observing = config.is_observing();
        // The metrics are served again before the engine has counted anything.
        let held = (store.count_in_force()?, store.count_suspects()?, store.rules_in_force()?.len() as u64);
        {
            let mut status = service.status();
            (status.bans, status.suspects, status.rules) = held;
            status.present.totals = front.totals.lock().outcomes;
        }
        let mut threads = Threads { service: service.clone(), web: front.web.clone(), running: Vec::new() };
        if let Some(gate) = &front.gate {
            threads.running.push(gate_sync::follow(
                gate.clone(),
                store.reopen()?,
                service.clone(),
                config.bans.duration.seconds,
            )?);
        }
        if let Some(gate) = front.gate.clone().filter(|_| config.proxy.is_some()) {
            threads.running.push(logins::keep(gate, store.reopen()?, service.clone())?);
        }
        if config.cache()?.is_some() {
            threads.running.push(front.cache.clone().follow(store.reopen()?, service.clone()));
        }
        if config.has_governor() {
            let (has_webhook, is_observed) = (config.webhook.is_some(), config.is_observing());
            let (governors, monitors, totals) = (front.governors.clone(), front.monitors.clone(), front.totals.clone());
            let (store, service) = (store.reopen()?, service.clone());
            threads
                .running
                .push(Keeper { governors, monitors, totals, store, service, has_webhook, is_observed }.start()?);
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(4).build()?;
        {
            let _context = runtime.enter();
            if let Some(settings) = config.web()? {
                let routes = web::routes(settings, &folder, store.reopen()?, service.clone())?;
                front.web.set_dashboard(Dashboard::Running(routes, runtime.handle().clone()));
            }
            if role == Role::Watch || config.gate.is_some() {
                let engines = &config.search_engines;
                search_engines::start(&engines.domains, engines.resolver, &store, service.clone())?;
                let (sources, gate) = (config.crawlers()?, front.gate.clone());
                threads.running.extend(crawlers::start(sources, gate, &store, service.clone())?);
            }
        }
        let (sender, receiver) = sync_channel(Inputs::QUEUE);
        let lookout = match as_worker {
            Some(fleet) => fleet::intake::start(fleet, &store, service.clone(), sender).map(|()| None)?,
            None => {
                if config.proxy.is_some() {
                    start_journal(config, front, &store, service.clone(), sender)?;
                } else {
                    let governors = config.has_governor().then(|| front.governors.clone());
                    let sender = match &front.gate {
                        Some(_) => log_tap::tap(front.ledger.clone(), governors, service.clone(), ipv6_prefix, sender),
                        None => sender,
                    };
                    let (logs, syslog, is_hurried) =
                        (config.logs.clone(), config.syslog()?, front.ledger.is_hurried.clone());
                    feed::start(
                        feed::Settings { logs, syslog, options, from_start, is_hurried },
                        &store,
                        runtime.handle(),
                        sender,
                    )?;
                }
                Some(Lookout::new(health_settings(config), store.reopen()?, service.clone()))
            }
        };
        threads.running.push(serve(runtime, service.clone()));
        for enforcer in config.enforcers()? {
            threads.running.push(enforce::spawn(enforcer, store.reopen()?, service.clone()));
        }
        if let Some(fleet) = &config.fleet {
            let governors = config.has_governor().then(|| front.governors.clone());
            let visitors = front.gate.clone().map(|gate| fleet::Visitors { gate, governors });
            let certificates = config.has_acme().then(|| front.certificates.store.clone());
            threads.running.extend(fleet::join(fleet, &store, visitors, certificates, &service)?);
        }
        if as_worker.is_none() || !config.enforcer_names().is_empty() {
            info!("{}", service.status().mode());
        }
        let settings = history::Settings {
            gate: front.gate.clone().filter(|_| !config.is_observing()),
            ipv6_prefix,
            is_proxy: config.proxy.is_some(),
            has_webhook: config.webhook.is_some(),
        };
        let (history, keeping) = History::start(settings, front.totals.clone(), store.reopen()?, service.clone())?;
        threads.running.push(keeping);
        let applications = offered_presets(config, &service)?.into();
        let settings = screen::Settings { ipv6_prefix, is_worker: as_worker.is_some(), applications };
        let (screen, screening) = Screen::start(settings, store.reopen()?, service.clone())?;
        threads.running.push(screening);
        let work = work(config, detector, Inputs::new(receiver, screen, lookout, history), &store, service)?;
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

/// Tells `service` which presets are in use, and returns the applications for which another may be offered.
fn offered_presets(config: &Config, service: &Service) -> Result<Vec<KnownApplication>> {
    let of_config = config.preset.iter().map(|choice| (choice.clone(), false));
    let in_use = Vec::from_iter(of_config.chain(config.chosen_presets.iter().map(|choice| (choice.clone(), true))));
    service.status().presets.in_use = in_use;
    let (presets, mut applications) = (config.presets()?, presets::known_applications()?);
    let is_in_use = |name: &String| presets.iter().any(|preset| preset.name == *name && preset.is_for_all_hosts());
    applications.retain(|application| config.gate.is_some() && !is_in_use(&application.preset));
    Ok(applications)
}

/// The log that the proxy is to learn from, if any.
pub fn past(config: &Config) -> Result<Option<Past>> {
    let Some(proxy) = &config.proxy else { return Ok(None) };
    let Some(log) = proxy.learn.clone() else { return Ok(None) };
    let keeps_hosts = have_several_hosts(&proxy.sites()?);
    Ok(Some(Past { log, options: config.input.options()?, ipv6_prefix: config.detection.ipv6_prefix(), keeps_hosts }))
}

/// Only a new state takes the past: any other has had later requests.
fn start_journal(
    config: &Config,
    front: &Front,
    store: &Store,
    service: Arc<Service>,
    sender: SyncSender<Input>,
) -> Result<()> {
    let is_new = store.bytes("detector")?.is_none() && store.bytes("shipment")?.is_none();
    let (past, journal) = (past(config)?.filter(|_| is_new), front.journal.clone());
    thread::spawn(move || {
        past.inspect(|past| past.send_to_detector(&service, &sender));
        journal.feed(&service, &sender);
    });
    Ok(())
}

fn health_settings(config: &Config) -> health::Settings {
    let logs = config.logs.iter().filter(|log| *log != "-").cloned().collect();
    let enforcements = if config.is_observing() { Vec::new() } else { enforcements(config) };
    health::Settings {
        logs,
        enforcements,
        is_proxy: config.proxy.is_some(),
        ipv6_prefix: config.detection.ipv6_prefix(),
    }
}

/// Runs the dashboard and the syslog listeners until `service` is closed, and then frees their ports.
fn serve(runtime: Runtime, service: Arc<Service>) -> JoinHandle<()> {
    thread::spawn(move || {
        runtime.block_on(service.closed.cancelled());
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
    let restored = match store.bytes("detector")?.map(|snapshot| Detector::restore(&snapshot, settings.clone())) {
        Some(Err(error @ RestoreError::Damaged)) => {
            warn!(
                "{error}, so it forgets past incidents, and learns the site anew. Bans, allowances and your own rules are kept"
            );
            store.change(|| store.forget_learning())?;
            // A fleet's incidents have numbers of their own.
            if config.fleet.is_none() {
                store.change(|| store.forget_numbers())?;
            }
            None
        }
        restored => restored.transpose()?,
    };
    let Some(mut detector) = restored else {
        // A replay must sample as `scan` does, to ban the same clients.
        if !from_start {
            settings.seed = getrandom::u64().context("cannot get a random key")?;
        }
        return Ok(Detector::new(settings));
    };
    store.released()?.iter().for_each(|client| detector.forget(client));
    Ok(detector)
}
