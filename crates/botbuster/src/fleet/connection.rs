//! Connects to NATS, and again after any failure.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use async_nats::jetstream::{self, Context};
use async_nats::{ConnectOptions, Event, ServerAddr};
use tokio::sync::Notify;

use super::Fleet;
use crate::state::Service;

const RETRY: Duration = Duration::from_secs(1);
/// A server that takes longer has hung, or its cluster is choosing a leader. Another try is then quicker.
pub const PATIENCE: Duration = Duration::from_secs(3);

pub fn servers(fleet: &Fleet) -> Result<Vec<ServerAddr>> {
    let parse = |url: &str| url.trim().parse().ok().context("the address of NATS is not like nats://host:4222");
    fleet.url.split(',').map(parse).collect()
}

/// Takes turns among the servers that are named, and those that they have told of.
pub struct Dialer<'a> {
    fleet: &'a Fleet,
    servers: Vec<ServerAddr>,
}

impl<'a> Dialer<'a> {
    pub fn new(fleet: &'a Fleet) -> Result<Self> {
        Ok(Self { fleet, servers: servers(fleet)? })
    }

    /// Also gives a signal for the loss of the connection.
    pub async fn connect(&mut self) -> Result<(Context, Arc<Notify>)> {
        let mut failures = Vec::new();
        for _ in 0..self.servers.len() {
            // The one that was last in use goes last.
            self.servers.rotate_left(1);
            let server = self.servers[self.servers.len() - 1].clone();
            match self.connect_to(&server).await {
                Ok(connection) => return Ok(connection),
                Err(error) => failures.push(format!("{}:{}: {error}", server.host(), server.port())),
            }
        }
        failures.sort();
        bail!("cannot connect to {}", failures.join("; "))
    }

    async fn connect_to(&mut self, server: &ServerAddr) -> Result<(Context, Arc<Notify>)> {
        let lost = Arc::new(Notify::new());
        let signal = lost.clone();
        let options =
            self.options(server).await?.max_reconnects(1).connection_timeout(PATIENCE).event_callback(move |event| {
                if event == Event::Disconnected {
                    signal.notify_one();
                }
                std::future::ready(())
            });
        let client = options.connect(server.clone()).await?;
        let scheme = if server.tls_required() { "tls" } else { "nats" };
        for other in
            client.server_info().connect_urls.iter().flat_map(|url| format!("{scheme}://{url}").parse::<ServerAddr>())
        {
            if !self.servers.iter().any(|known| (known.host(), known.port()) == (other.host(), other.port())) {
                self.servers.insert(0, other);
            }
        }
        let mut nats = jetstream::new(client);
        nats.set_timeout(PATIENCE);
        Ok((nats, lost))
    }

    async fn options(&self, server: &ServerAddr) -> Result<ConnectOptions> {
        let (fleet, mut options) = (self.fleet, ConnectOptions::new());
        if let Some(path) = &fleet.credentials {
            options = options.credentials_file(path).await?;
        }
        // As in NATS's own clients, a URL holds a user and a password, or a token alone, with escapes.
        let decoded = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let with_secret = [server].into_iter().chain(&self.servers).find(|one| one.username().is_some());
        let user = fleet.user.clone().or(with_secret.and_then(|one| one.username()).map(decoded));
        let password = fleet.password.clone().or(with_secret.and_then(|one| one.password()).map(decoded));
        options = match (user, password) {
            (Some(token), None) if fleet.user.is_none() => options.token(token),
            (Some(user), password) => options.user_and_password(user, password.unwrap_or_default()),
            (None, _) => options,
        };
        if let Some(token) = &fleet.token {
            options = options.token(token.clone());
        }
        if let Some(ca) = &fleet.ca {
            options = options.add_root_certificates(ca.clone()).require_tls(true);
        }
        if let (Some(cert), Some(key)) = (&fleet.cert, &fleet.key) {
            options = options.add_client_certificate(cert.clone(), key.clone()).require_tls(true);
        }
        Ok(options)
    }
}

/// Runs `session` on a connection until it succeeds. After any failure it begins again on a new one,
/// from what it has stored: that is one way to recover, whatever went wrong.
/// `report` is told of each failure. The session says itself when it works.
pub fn persist(
    fleet: &Fleet,
    service: &Service,
    report: impl Fn(String),
    mut session: impl AsyncFnMut(&Context) -> Result<()>,
) -> Result<()> {
    let (runtime, mut dialer) =
        (tokio::runtime::Builder::new_current_thread().enable_all().build()?, Dialer::new(fleet)?);
    loop {
        let attempt = runtime.block_on(async {
            let (nats, lost) = dialer.connect().await?;
            tokio::select! {
                done = session(&nats) => done,
                () = lost.notified() => bail!("the connection was lost"),
            }
        });
        match attempt {
            Err(error) if !service.is_stopping() => report(format!("{error:#}")),
            _ => return Ok(()),
        }
        std::thread::sleep(RETRY);
    }
}

/// Notes how the connection that carries this node's requests is doing.
pub fn report_requests(service: &Service, name: &str, failure: Option<String>) {
    service.status().is_cut_off = failure.is_some();
    service.report(name, failure);
}
