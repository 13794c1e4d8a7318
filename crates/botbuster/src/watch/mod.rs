//! `botbuster watch`.
//!
//! Feeds send requests to the engine, which runs the detector and sends its findings to the keeper,
//! which writes the store. Enforcers and the web server read the store.

mod args;
mod board;
mod claims;
mod engine;
mod feed;
mod keeper;
mod search_engines;

use std::sync::Arc;
use std::sync::mpsc::{channel, sync_channel};
use std::thread;

use anyhow::{Context, Result};
use botbuster_core::detector::Detector;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::config::Config;
use crate::store::Store;
use crate::text::{counted, tell};
use crate::{enforce, web};
pub use args::Args;
pub use board::Board;

/// How many bans of one decision are stored with their weightiest requests.
const DETAILED_BANS: usize = 5000;

pub fn run(args: Args) -> Result<()> {
    let from_start = args.from_start;
    let config = args.into_config()?;
    let options = config.input.options()?;
    let folder = config.state.clone().unwrap_or(crate::bans::DEFAULT_STATE.into());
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
    let detector = detector(&config, &store)?;

    let board = Arc::new(Board::new(config.enforcers()));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, 2, board.stop.clone())?;
        signal_hook::flag::register(signal, board.stop.clone())?;
    }
    // Rotation scripts send this to anything that has a log open.
    signal_hook::flag::register(SIGHUP, Arc::default())?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(4).build()?;
    {
        let _context = runtime.enter();
        web::start(&config, &folder, store.reopen()?, board.clone())?;
        search_engines::start(&config.search_engines, &store)?;
    }
    let inputs = feed::start(&config, &options, from_start, &store, runtime.handle())?;
    thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    let spawn = |enforcer| Ok(enforce::spawn(enforcer, store.reopen()?, board.clone()));
    let enforcers: Vec<_> = enforce::configured(&config).into_iter().map(spawn).collect::<Result<_>>()?;
    tell("info", board.status().mode());

    let ((to_keeper, jobs), (to_engine, released)) = (sync_channel(256), channel());
    let keeper =
        keeper::Keeper { store, board: board.clone(), bans: config.bans, webhook: config.webhook.is_some(), to_engine };
    let keeper = thread::spawn(move || keeper.run(&jobs));
    engine::Engine::new(detector, &config, board.clone(), to_keeper).run(&inputs, &released);
    let kept = keeper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    board.close();
    enforcers.into_iter().for_each(|enforcer| _ = enforcer.join());
    kept
}

fn detector(config: &Config, store: &Store) -> Result<Detector> {
    let mut settings = config.detection.settings();
    settings.detailed_bans = DETAILED_BANS;
    let Some(snapshot) = store.bytes("detector")? else {
        settings.seed = getrandom::u64().context("cannot get a random key")?;
        return Ok(Detector::new(settings));
    };
    let mut detector = Detector::restore(&snapshot, settings)?;
    store.released()?.iter().for_each(|client| detector.forget(client));
    Ok(detector)
}
