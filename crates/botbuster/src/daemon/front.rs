//! What stands in the path of requests: the listeners, the gate, the governors and the proxy.
//!
//! It lasts as long as the process, so a reload closes no port, and a failure of any other part stops no request.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use botbuster_core::governor::Tuning;
use botbuster_edge::Proxy;
use botbuster_edge::admission::Governors;
use botbuster_edge::forward_auth::{ForwardAuth, Ledger};
use botbuster_edge::gate::Gate;
use botbuster_edge::listen::{Listener, Threads};
use parking_lot::Mutex;
use tracing::{info, warn};

use super::cache_sync::KeptCache;
use super::gate_sync;
use super::monitor::Monitors;
use super::sockets::Sockets;
use crate::certificates::Certificates;
use crate::config::{self, Config};
use crate::feed::Journal;
use crate::history::Totals;
use crate::state::Service;
use crate::web;

/// At a stop, answers that are under way get this long. Service managers kill after 30 s or more.
const LAST_ANSWERS: Duration = Duration::from_secs(25);
/// The last of that time is for the requests that have come meanwhile. New connections wait for the next process by then.
const LATE_ANSWERS: Duration = Duration::from_secs(5);
/// A request that has been under way for so many whole seconds may not end within that time.
const SLOW_S: u64 = 2;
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
    pub certificates: Certificates,
    web_sockets: Sockets,
    web_listener: Option<Listener<web::Server>>,
    proxy_listener: Option<Listener<Proxy>>,
    /// Where each has last been said to listen.
    announced: (Option<SocketAddr>, Vec<SocketAddr>),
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
            certificates: Certificates::new()?,
            web_sockets: Sockets::default(),
            web_listener,
            proxy_listener,
            announced: Default::default(),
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
    pub fn open(&mut self, config: &Config, sockets: &mut Sockets) -> Result<()> {
        let asked = |gate| ForwardAuth { gate, ledger: self.ledger.clone(), governors: self.governors.clone() };
        self.web.set_gate(self.gate.clone().filter(|_| config.proxy.is_none()).map(asked));
        if !config.has_governor() {
            self.governors.keep_only(|_| false);
        }
        match config.proxy.as_ref().zip(self.gate.clone()) {
            Some((section, gate)) => self.open_proxy(config, section, gate, sockets)?,
            None => sockets.release_all(),
        }
        let Some(web::Settings { address, is_required, .. }) = config.web()? else {
            (self.web_listener, self.web_sockets, self.announced.0) = Default::default();
            return Ok(());
        };
        match self.open_web(address, config) {
            // Protection must not fail for a dashboard that nobody asked for.
            Err(error) if !is_required => warn!(
                "there is no dashboard, since {address} cannot be used ({}): choose another with --listen",
                error.root_cause()
            ),
            opened => opened?,
        }
        Ok(())
    }

    fn open_proxy(
        &mut self,
        config: &Config,
        section: &config::Proxy,
        gate: Arc<Gate>,
        sockets: &mut Sockets,
    ) -> Result<()> {
        let sockets = sockets.open(&Vec::from_iter([section.address()?].into_iter().chain(section.tls_address()?)))?;
        let addresses = sockets.iter().map(|socket| socket.local_addr()).collect::<Result<Vec<_>, _>>()?;
        self.certificates.configure(config.certificates()?)?;
        let (tls, mut settings) = (self.certificates.store.tls.clone(), section.settings()?);
        settings.front_door.https = addresses.get(1).map(|address| (tls.clone(), address.port()));

        let _context = self.threads.first().enter();
        let proxy = self
            .proxy
            .get_or_insert_with(|| Arc::new(Proxy::new(gate, self.cache.cache.clone(), self.journal.clone())));
        proxy.apply(settings, config.has_governor().then_some(&self.governors));
        let listener = self.proxy_listener.get_or_insert_with(|| Listener::new(proxy.clone(), &self.threads));
        listener.listen(sockets.into_iter().zip([None, Some(tls)]).collect(), section.max_connections)?;
        match (&addresses[..], section.destinations()?) {
            _ if addresses == self.announced.1 => {}
            ([plain, https], to) => {
                info!("the proxy takes HTTPS at {https}, for {to}, and sends plain HTTP there from {plain}")
            }
            (plain, to) => plain.iter().for_each(|plain| info!("the proxy takes requests at {plain}, for {to}")),
        }
        self.announced.1 = addresses;
        Ok(())
    }

    fn open_web(&mut self, address: SocketAddr, config: &Config) -> Result<()> {
        let socket = self.web_sockets.open(&[address])?.remove(0);
        let address = socket.local_addr()?;
        let listener = self.web_listener.get_or_insert_with(|| Listener::new(self.web.clone(), &self.threads));
        listener.listen(vec![(socket, None)], GATE_CONNECTIONS)?;
        if self.announced.0.replace(address) != Some(address) {
            let token = web::token_file(&config.state_folder());
            info!("listening on http://{address}; the token for changes is in {}", token.display());
        }
        Ok(())
    }

    /// Tells `service` what is wrong here.
    pub fn report(&self, service: &Service) {
        let of_web = self.web_listener.as_ref().and_then(Listener::problem);
        service.set_problem("taking connections", of_web.or_else(|| self.proxy_listener.as_ref()?.problem()));
        service.status().connections = self.proxy_listener.as_ref().map(Listener::counts);
        service.set_problem("the access log", self.proxy.as_ref().and_then(|proxy| proxy.access_log_problem()));
        service.set_problem("HTTPS", self.certificates.store.problem());
        service.status().certificates = self.certificates.store.expiries();
    }

    /// Lets the proxy's answers finish.
    pub fn close(self, sockets: &mut Sockets) {
        drop((self.web_listener, self.web_sockets));
        let Some((listener, proxy)) = self.proxy_listener.zip(self.proxy) else { return };
        let wait_while = |is_busy: &dyn Fn(Duration) -> bool, longest: Duration| {
            let began = Instant::now();
            while is_busy(began.elapsed()) && began.elapsed() < longest {
                std::thread::sleep(POLL);
            }
        };
        let longest = if sockets.are_kept_by_systemd {
            // The next process starts only when this one has ended, so it serves on while it waits for slow requests.
            let has_slow = |waited: Duration| listener.has_request_as_old_as(waited.as_secs().min(SLOW_S) as u32);
            wait_while(&has_slow, LAST_ANSWERS - LATE_ANSWERS);
            LATE_ANSWERS
        } else {
            // The next process may be waiting for the ports.
            sockets.release_all();
            LAST_ANSWERS
        };
        listener.close();
        // A connection may have been taken just then.
        std::thread::sleep(POLL);
        wait_while(&|_| listener.is_busy(), longest);
        proxy.flush();
    }
}
