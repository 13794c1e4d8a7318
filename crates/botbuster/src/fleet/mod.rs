//! Many servers as one, through NATS JetStream: shippers publish requests, workers judge them, and
//! every node mirrors the bans.

pub mod intake;
mod mirror;
mod sequencer;
pub mod shipper;
mod wire;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use async_nats::jetstream::{self, Context, stream};
use async_nats::{ConnectOptions, Event};
use serde::Deserialize;
use tokio::sync::Notify;

use crate::state::Service;
pub use mirror::start as start_mirror;

const RETRY: Duration = Duration::from_secs(1);
/// A worker that is away for longer than this misses requests.
const RETENTION: Duration = Duration::from_secs(3600);

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fleet {
    pub url: String,
    name: String,
    partitions: u32,
    pub worker: String,
    replicas: usize,
    credentials: Option<PathBuf>,
    user: Option<String>,
    password: Option<String>,
    token: Option<String>,
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
}

impl Default for Fleet {
    fn default() -> Self {
        let (credentials, user, password, token, ca, cert, key) = Default::default();
        let (url, name, worker) = (String::new(), "botbuster".into(), "1/1".into());
        Self { url, name, partitions: 12, worker, replicas: 1, credentials, user, password, token, ca, cert, key }
    }
}

impl Fleet {
    pub fn check(&self) -> Result<()> {
        ensure!(!self.url.is_empty(), "a fleet needs the address of NATS, in --nats or fleet.url");
        self.servers()?;
        let plain = |c: char| c.is_ascii_alphanumeric() || c == '-';
        ensure!(
            !self.name.is_empty() && self.name.chars().all(plain),
            "fleet.name may hold letters, digits and hyphens"
        );
        ensure!((1..=4096).contains(&self.partitions), "fleet.partitions must be from 1 to 4096");
        ensure!(self.cert.is_some() == self.key.is_some(), "fleet.cert and fleet.key go together");
        for path in [&self.credentials, &self.ca, &self.cert, &self.key].into_iter().flatten() {
            std::fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        }
        self.own_partitions().map(drop)
    }

    fn servers(&self) -> Result<Vec<async_nats::ServerAddr>> {
        self.url
            .split(',')
            .map(|url| url.trim().parse().context("the address of NATS is not like nats://host:4222"))
            .collect()
    }

    fn own_partitions(&self) -> Result<Vec<u32>> {
        match self.worker.split_once('/').map(|(own, all)| (own.parse::<u32>(), all.parse::<u32>())) {
            Some((Ok(own @ 1..), Ok(all))) if own <= all && all <= self.partitions => {
                Ok((own - 1..self.partitions).step_by(all as usize).collect())
            }
            _ => bail!("a worker is named like 1/2, the first of two, and there are at most {}", self.partitions),
        }
    }

    fn subject(&self, partition: impl std::fmt::Display) -> String {
        format!("{}.requests.{partition}", self.name)
    }

    /// The stream of requests, which the first node to come makes.
    async fn stream(&self, nats: &Context) -> Result<stream::Stream> {
        let description = Some(format!("{} partitions", self.partitions));
        let config = stream::Config {
            name: format!("{}-requests", self.name),
            description: description.clone(),
            subjects: vec![self.subject("*")],
            max_age: RETENTION,
            num_replicas: self.replicas,
            ..Default::default()
        };
        let stream = nats.get_or_create_stream(config).await.context("cannot open the stream (is JetStream on?)")?;
        let theirs = stream.cached_info().config.description.clone();
        ensure!(
            theirs == description,
            "the fleet has {}, and fleet.partitions is {}",
            theirs.unwrap_or_default(),
            self.partitions
        );
        Ok(stream)
    }

    /// Also gives a signal for the loss of the connection.
    async fn connect(&self) -> Result<(Context, Arc<Notify>)> {
        let (lost, servers) = (Arc::new(Notify::new()), self.servers()?);
        let signal = lost.clone();
        let mut options = ConnectOptions::new().max_reconnects(1).event_callback(move |event| {
            if event == Event::Disconnected {
                signal.notify_one();
            }
            std::future::ready(())
        });
        if let Some(path) = &self.credentials {
            options = options.credentials_file(path).await?;
        }
        if let Some(user) = self.user.as_deref().or(servers[0].username()) {
            options = options.user_and_password(
                user.into(),
                self.password.as_deref().or(servers[0].password()).unwrap_or_default().into(),
            );
        }
        if let Some(token) = &self.token {
            options = options.token(token.clone());
        }
        if let Some(ca) = &self.ca {
            options = options.add_root_certificates(ca.clone()).require_tls(true);
        }
        if let (Some(cert), Some(key)) = (&self.cert, &self.key) {
            options = options.add_client_certificate(cert.clone(), key.clone()).require_tls(true);
        }
        Ok((jetstream::new(options.connect(servers).await.context("cannot connect")?), lost))
    }

    /// Whether NATS takes this node, for `doctor`.
    pub fn probe(&self) -> Result<String> {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let connected = self.connect().await;
            let (nats, _) = connected.map_err(|error| anyhow!("{error:#}. Check fleet.url and the credentials"))?;
            self.stream(&nats).await?;
            Ok("it takes this node, and has the fleet's stream".into())
        })
    }

    /// Runs `session` on a connection until it succeeds. After any failure it begins again on a new one,
    /// from what it has stored: that is one way to recover, whatever went wrong.
    fn persist(
        &self,
        name: &str,
        service: &Service,
        mut session: impl AsyncFnMut(&Context) -> Result<()>,
    ) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        loop {
            let attempt = runtime.block_on(async {
                let (nats, lost) = self.connect().await?;
                self.stream(&nats).await?;
                let outlast = async {
                    // Only a connection that holds for a moment counts as working.
                    if tokio::time::timeout(RETRY, lost.notified()).await.is_err() {
                        service.report(name, None);
                        lost.notified().await;
                    }
                };
                tokio::select! {
                    done = session(&nats) => done,
                    () = outlast => bail!("the connection was lost"),
                }
            });
            match attempt {
                Err(error) if !service.is_stopping() => service.report(name, Some(format!("{error:#}"))),
                _ => return Ok(()),
            }
            std::thread::sleep(RETRY);
        }
    }
}

/// Tells a stream from an earlier one of the same name, whose sequence numbers mean nothing now.
fn birth(stream: &stream::Stream) -> i64 {
    stream.cached_info().created.unix_timestamp()
}
