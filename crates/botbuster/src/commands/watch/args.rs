use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::commands::config::{Config, Gate, Nftables, TimeSpan};
use crate::commands::flags::{DetectorFlags, InputFlags};
use crate::state::Role;
use crate::text;

#[derive(Clone, clap::Args)]
pub struct Args {
    /// Logs to follow: files, quoted patterns such as '/var/log/nginx/*.log', or - for standard input
    #[arg(value_name = "LOG")]
    pub logs: Vec<String>,
    /// The folder for bans and everything else that outlasts a restart [default: /var/lib/botbuster]
    #[arg(long, value_name = "DIR")]
    state: Option<PathBuf>,
    /// A TOML file with these settings and more. Flags win over it
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// With a new state, read the logs from their first line, not from their last half hour
    #[arg(long)]
    pub from_start: bool,
    /// Serve the dashboard, metrics and API on this address or port, or `off` [default: 127.0.0.1:8377]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Append each decision to this file, as `scan --output events` writes it
    #[arg(long, value_name = "FILE")]
    events: Option<PathBuf>,
    /// Enforce bans with nftables, on ports 80 and 443. With no enforcer, watch only observes
    #[arg(long)]
    nftables: bool,
    /// Answer a web server's questions at /gate: refuse the banned, and challenge the suspects
    #[arg(long)]
    gate: bool,
    /// How long a first ban lasts [default: 1h]
    #[arg(long, value_name = "TIME", value_parser = text::seconds_in)]
    ban_for: Option<i64>,
    /// The fleet's NATS server, such as nats://10.0.0.9:4222. It makes `watch` a worker, which takes no LOG
    #[arg(long, value_name = "URL", help_heading = "A fleet")]
    nats: Option<String>,
    /// For `watch`: which share of the fleet's partitions to prefer, such as 1/2. Workers need none
    #[arg(long, value_name = "N/OF", help_heading = "A fleet")]
    worker: Option<String>,
    #[command(flatten)]
    input: InputFlags,
    #[command(flatten)]
    detection: DetectorFlags,
}

/// A checked config.
pub struct Setup {
    pub config: Config,
    /// The config file and the ranges that it led to. While they stay the same, a reload has nothing to do.
    pub sources: (Vec<u8>, Vec<Vec<String>>),
}

impl Args {
    pub fn setup(&self, role: Role) -> Result<Setup> {
        let file = self.config.iter().flat_map(std::fs::read).flatten().collect();
        let config = self.clone().into_config(role)?;
        let exempt = config.detection.exempt(&config.input.options()?)?;
        let others = [Some(config.syslog()?.senders), config.gate()?.map(|gate| gate.servers)].into_iter().flatten();
        let others = others.map(|ranges| ranges.iter().map(|range| range.to_string()).collect());
        let ranges = [exempt.allowed, exempt.proxies].into_iter().chain(others).collect();
        Ok(Setup { config, sources: (file, ranges) })
    }

    fn into_config(self, role: Role) -> Result<Config> {
        let mut config = self.config.as_deref().map(Config::read).transpose()?.unwrap_or_default();
        config.logs = if self.logs.is_empty() { config.logs } else { self.logs };
        config.state = self.state.or(config.state);
        config.listen = self.listen.or(config.listen);
        config.events = self.events.or(config.events);
        config.nftables = config.nftables.or(self.nftables.then(Nftables::default));
        config.gate = config.gate.or(self.gate.then(Gate::default));
        config.bans.duration = self.ban_for.map_or(config.bans.duration, |seconds| TimeSpan { seconds });
        config.input = self.input.or(config.input);
        config.detection = self.detection.or(config.detection);
        if self.nats.is_some() || self.worker.is_some() || role == Role::Ship {
            let fleet = config.fleet.get_or_insert_default();
            fleet.url = self.nats.unwrap_or(fleet.url.clone());
            fleet.worker = self.worker.unwrap_or(fleet.worker.clone());
        }
        config.check()?;
        let has_input = config.has_input();
        if role == Role::Watch && config.fleet.is_some() {
            ensure!(!has_input, "a worker takes its requests from NATS: give logs to `botbuster ship`");
        } else {
            ensure!(has_input, "name a log to follow, here or in --config");
        }
        Ok(config)
    }
}
