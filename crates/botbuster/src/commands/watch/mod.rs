//! `botbuster watch`, and `ship`, which is the same with a shipper in the engine's place.
//!
//! Feeds send requests to the engine, which runs the detector and sends its findings to the
//! store. Enforcers and the web server read the store.

mod args;

use std::sync::Arc;
use std::sync::mpsc::{channel, sync_channel};
use std::thread;

use anyhow::{Context, Result};
use botbuster_core::detector::Detector;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::config::Config;
use super::flags::DEFAULT_STATE;
use crate::engine::{Engine, EventFile, StoreWriter, search_engines};
use crate::fleet::shipper::Shipper;
use crate::gate::Gate;
use crate::state::{Role, Service, Store};
use crate::text::{counted, tell};
use crate::{enforce, feed, fleet, web};
pub use args::Args;

/// How many bans of one decision are stored with their weightiest requests.
const DETAILED_BANS: usize = 5000;

pub fn run(args: Args, role: Role) -> Result<()> {
    // A thread that died quietly would leave the site unprotected. Ending lets the service be restarted.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        std::process::exit(101);
    }));
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds minutes sooner than the alternative"
    )]
    let tls = rustls::crypto::ring::default_provider();
    _ = tls.install_default();
    let from_start = args.from_start;
    let config = args.into_config(role)?;
    let options = config.input.options()?;
    let folder = config.state.clone().unwrap_or(DEFAULT_STATE.into());
    let store = Store::create(&folder)?;
    let _lock = store.lock()?;
    let lifted = store.change(|| {
        store.remember("exempt", &config.detection.exempt(&options)?)?;
        store.remember("ipv6_prefix", &config.detection.ipv6_prefix())?;
        store.pardon_exempt()
    })?;
    if lifted > 0 {
        tell("info", format_args!("lifted {} of addresses that are now exempt", counted(lifted, "ban")));
    }
    let detector = (role == Role::Watch).then(|| detector(&config, &store, from_start)).transpose()?;

    let mut enforced_by = config.enforcer_names();
    enforced_by.extend((role == Role::Watch && config.fleet.is_some()).then(|| "the fleet's servers".into()));
    let service = Arc::new(Service::new(role, enforced_by));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, 2, service.stop.clone())?;
        signal_hook::flag::register(signal, service.stop.clone())?;
    }
    // Rotation scripts send this to anything that has a log open.
    signal_hook::flag::register(SIGHUP, Arc::default())?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(4).build()?;
    {
        let _context = runtime.enter();
        if let Some(settings) = config.web()? {
            let gate = config.gate()?.map(|gate| Gate::start(gate, store.reopen()?, service.clone())).transpose()?;
            web::start(settings, &folder, store.reopen()?, service.clone(), gate)?;
        }
        if role == Role::Watch {
            search_engines::start(
                &config.search_engines.domains,
                config.search_engines.resolver,
                &store,
                service.clone(),
            )?;
        }
    }
    let (sender, inputs) = sync_channel(16);
    match config.fleet.as_ref().filter(|_| role == Role::Watch) {
        Some(fleet) => fleet::intake::start(fleet, &store, service.clone(), sender)?,
        None => feed::start(&config.logs, config.syslog()?, &options, from_start, &store, runtime.handle(), sender)?,
    }
    thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    let spawn = |enforcer| Ok(enforce::spawn(enforcer, store.reopen()?, service.clone()));
    let mut enforcers: Vec<_> = config.enforcers()?.into_iter().map(spawn).collect::<Result<_>>()?;
    if let Some(fleet) = &config.fleet {
        enforcers.push(fleet::start_mirror(fleet, store.reopen()?, service.clone()));
    }
    tell("info", service.status().mode());

    let (ipv6_prefix, ban_seconds) = (config.detection.ipv6_prefix(), config.bans.duration.seconds);
    let ((to_writer, jobs), (to_engine, released)) = (sync_channel(256), channel());
    let writer = StoreWriter {
        store: store.reopen()?,
        service: service.clone(),
        ban_seconds,
        max_ban_seconds: config.bans.max_duration.seconds,
        webhook: config.webhook.is_some(),
        events: config.events.clone().map(|path| EventFile { path }),
        to_engine,
    };
    let writer = thread::spawn(move || writer.run(&jobs));
    let mut shipped = Ok(());
    if let Some(detector) = detector {
        Engine::new(detector, ipv6_prefix, ban_seconds, config.events.is_some(), service.clone(), to_writer)
            .run(&inputs, &released);
    } else if let Some(fleet) = &config.fleet {
        drop(released);
        shipped = Shipper { fleet, ipv6_prefix, store: &store, service: &service }.run(&inputs);
        drop(to_writer);
    }
    let written = writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    service.close();
    enforcers.into_iter().for_each(|enforcer| _ = enforcer.join());
    shipped.and(written)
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
