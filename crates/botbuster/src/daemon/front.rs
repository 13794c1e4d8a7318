//! What stands in the path of requests: the listeners, the gate, the governors and the proxy.
//!
//! It lasts as long as the process, so a reload closes no port, and a failure of any other part stops no request.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use botbuster_core::governor::Tuning;
use botbuster_edge::Proxy;
use botbuster_edge::admission::Governors;
use botbuster_edge::forward_auth::{ForwardAuth, Ledger};
use botbuster_edge::gate::Gate;
use botbuster_edge::listen::{self, Listener, Threads};
use parking_lot::Mutex;
use tracing::{info, warn};

use super::cache_sync::KeptCache;
use super::gate_sync;
use super::monitor::Monitors;
use crate::config::Config;
use crate::feed::Journal;
use crate::history::Totals;
use crate::state::Service;
use crate::web;

/// At a stop, answers that are under way get this long. Service managers kill after 30 s or more.
const LAST_ANSWERS: Duration = Duration::from_secs(25);
const POLL: Duration = Duration::from_millis(20);
const GATE_CONNECTIONS: usize = 16_384;
/// Read from a log, a file's time has the reading's delay in it.
const LOGGED_QUICK_S: f64 = 0.02;

pub struct Front {
    pub gate: Option<Arc<Gate>>,
    pub governors: Arc<Governors>,
    pub monitors: Arc<Mutex<Monitors>>,
    /// The gate's way to see requests end, and the proxy's.
    pub ledger: Arc<Ledger>,
    pub journal: Arc<Journal>,
    pub totals: Arc<Mutex<Totals>>,
    pub cache: Arc<KeptCache>,
    pub proxy: Option<Arc<Proxy>>,
    pub web: Arc<web::Server>,
    web_listener: Option<Listener>,
    proxy_listener: Option<Listener>,
    threads: Threads,
}

impl Front {
    /// It listens nowhere yet.
    pub fn new(config: &Config) -> Result<Self> {
        let threads = Threads::start()?;
        let mut tuning = Tuning::default();
        if config.proxy.is_none() {
            tuning.quick_s = LOGGED_QUICK_S;
        }
        let (governors, ledger) = (Arc::new(Governors::new(tuning, threads.first().clone())), Arc::default());
        let (gate, monitors, journal, totals, cache, proxy, web, web_listener, proxy_listener) = Default::default();
        Ok(Self {
            gate,
            governors,
            monitors,
            ledger,
            journal,
            totals,
            cache,
            proxy,
            web,
            web_listener,
            proxy_listener,
            threads,
        })
    }

    /// Comes before the other parts start, as they fill the gate with the bans.
    pub fn configure_gate(&mut self, config: &Config) -> Result<()> {
        self.cache.configure(config.cache()?);
        match (config.gate()?, &self.gate) {
            (Some(settings), Some(gate)) => gate.configure(settings),
            (Some(settings), None) => {
                (self.gate, self.ledger) =
                    (Some(Arc::new(Gate::new(settings).context("cannot get a random key")?)), Arc::default())
            }
            (None, _) => self.gate = None,
        }
        self.gate.iter().try_for_each(|gate| gate_sync::set_config_rules(gate, config.rules()?))
    }

    /// Comes after them, so that no banned client slips by at a start. A port that stays the same stays open.
    pub fn open(&mut self, config: &Config) -> Result<()> {
        let _context = self.threads.first().enter();
        let asked = |gate| ForwardAuth { gate, ledger: self.ledger.clone(), governors: self.governors.clone() };
        self.web.set_gate(self.gate.clone().filter(|_| config.proxy.is_none()).map(asked));
        if !config.has_governor() {
            self.governors.keep_only(|_| false);
        }
        if let Some((section, gate)) = config.proxy.as_ref().zip(self.gate.clone()) {
            let proxy = self
                .proxy
                .get_or_insert_with(|| Arc::new(Proxy::new(gate, self.cache.cache.clone(), self.journal.clone())));
            proxy.apply(section.settings()?, config.has_governor().then_some(&self.governors));
            let settings = listen::Settings { address: section.address()?, max_connections: section.max_connections };
            if let Some(listener) = listen(&mut self.proxy_listener, settings, proxy, &self.threads)? {
                info!("the proxy takes requests at {}, for {}", listener.address, section.destinations()?);
            }
        }
        let Some(web::Settings { address, is_required, .. }) = config.web()? else {
            self.web_listener = None;
            return Ok(());
        };
        let settings = listen::Settings { address, max_connections: GATE_CONNECTIONS };
        match listen(&mut self.web_listener, settings, &self.web, &self.threads) {
            Ok(Some(listener)) => announce(listener, &config.state_folder()),
            Ok(None) => {}
            Err(error) if is_required => return Err(error),
            // Protection must not fail for a dashboard that nobody asked for.
            Err(error) => warn!(
                "there is no dashboard, since {address} cannot be used ({}): choose another with --listen",
                error.root_cause()
            ),
        }
        Ok(())
    }

    /// Tells `service` what is wrong here.
    pub fn report(&self, service: &Service) {
        let listeners = self.web_listener.iter().chain(&self.proxy_listener);
        service.set_problem("taking connections", listeners.filter_map(Listener::problem).next());
        service.status().connections = self.proxy_listener.as_ref().map(Listener::counts);
        service.set_problem("the access log", self.proxy.as_ref().and_then(|proxy| proxy.access_log_problem()));
    }

    /// Lets the proxy's answers finish.
    pub fn close(self) {
        drop(self.web_listener);
        if let Some((listener, proxy)) = self.proxy_listener.zip(self.proxy) {
            listener.close();
            let began = Instant::now();
            while listener.is_busy() && began.elapsed() < LAST_ANSWERS {
                std::thread::sleep(POLL);
            }
            proxy.flush();
        }
    }
}

/// Returns the listener if it is new.
fn listen<'a>(
    slot: &'a mut Option<Listener>,
    settings: listen::Settings,
    service: &Arc<impl listen::Service>,
    threads: &Threads,
) -> Result<Option<&'a Listener>> {
    if let Some(listener) = slot.as_mut().filter(|listener| listener.settings.address == settings.address) {
        listener.set_max_connections(settings.max_connections);
        return Ok(None);
    }
    let listener = Listener::start(settings, service.clone(), threads)
        .with_context(|| format!("cannot listen on {}", settings.address))?;
    Ok(Some(slot.insert(listener)))
}

fn announce(listener: &Listener, state: &Path) {
    let token = web::token_file(state);
    info!("listening on http://{}; the token for changes is in {}", listener.address, token.display());
}
