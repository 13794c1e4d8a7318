//! `botbuster watch`, `ship` and `proxy`, which are one daemon in three roles.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::certificates::Files;
use crate::config::{Config, Gate, LoadedConfig, Nftables, Proxy, TimeSpan};
use crate::options::{DetectorFlags, InputFlags};
use crate::state::{Role, presets};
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
    from_start: bool,
    /// Serve the dashboard, metrics and API on this address or port, or `off` [default: 127.0.0.1:8377]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Append each decision to this file, as `scan --output events` writes it
    #[arg(long, value_name = "FILE")]
    events: Option<PathBuf>,
    /// Enforce bans with nftables, on ports 80 and 443. With nothing to apply bans, watch only observes
    #[arg(long)]
    nftables: bool,
    /// Answer a web server's questions at /gate: refuse the banned, and challenge the suspects
    #[arg(long)]
    gate: bool,
    /// Settings for your application: mediawiki, wordpress, gitea, forgejo, cgit, mastodon, or a .toml file. With @HOST
    /// after it, it is for that host alone. May be repeated
    #[arg(long, value_name = "NAME")]
    preset: Vec<String>,
    /// Challenge every browser, also while the site is healthy. git, feeds and a preset's other clients are spared
    #[arg(long)]
    always_challenge: bool,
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
    /// Set for the command `proxy`.
    #[arg(skip)]
    proxy: Option<Box<ProxyFlags>>,
}

#[derive(Clone, clap::Args)]
#[command(mut_arg("logs", |logs| logs.hide(true)), mut_arg("from_start", |flag| flag.hide(true)), mut_arg("gate", |flag| flag.hide(true)))]
pub struct ProxyArgs {
    #[command(flatten)]
    flags: Box<ProxyFlags>,
    #[command(flatten)]
    watch: Args,
}

#[derive(Clone, Default, clap::Args)]
struct ProxyFlags {
    /// Take plain HTTP on this address or port, such as 127.0.0.1:8080. With HTTPS it redirects [default with HTTPS: port 80]
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    /// The application, such as http://127.0.0.1:3000 or unix:/run/app.sock. Repeat it for several copies of one application
    #[arg(long, value_name = "URL")]
    to: Vec<String>,
    /// For an application at https://: trust the certificates in this file, in place of this machine's authorities
    #[arg(long, value_name = "FILE")]
    to_ca: Option<PathBuf>,
    /// Load balancers that begin each connection with a PROXY header: an address, a range or a file. May be repeated
    #[arg(long, value_name = "RANGE")]
    proxy_protocol: Vec<String>,
    /// Read this access log once at the start, to know your visitors and what each route costs
    #[arg(long, value_name = "LOG")]
    learn: Option<PathBuf>,
    /// Append each request to this file, in a format that `scan` reads
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,
    /// Let every request by, and report what would have been done
    #[arg(long)]
    observe: bool,
    /// Serve HTTPS for this name, with a certificate from Let's Encrypt, whose terms you thereby accept. May be repeated
    #[arg(long, value_name = "NAME", help_heading = "HTTPS")]
    domain: Vec<String>,
    /// Take HTTPS on this address or port [default: port 443 of every address]
    #[arg(long, value_name = "ADDRESS", help_heading = "HTTPS")]
    tls_from: Option<String>,
    /// Order certificates from this ACME authority, in place of Let's Encrypt
    #[arg(long, value_name = "URL", help_heading = "HTTPS")]
    acme_directory: Option<String>,
    /// The root that this authority's own HTTPS is checked against
    #[arg(long, value_name = "FILE", help_heading = "HTTPS")]
    acme_ca: Option<PathBuf>,
    /// Serve HTTPS with your own certificate and its chain, in PEM. It is read again when it changes. May be repeated
    #[arg(long, value_name = "FILE", help_heading = "HTTPS")]
    cert: Vec<String>,
    /// The private key of each --cert, in the same order
    #[arg(long, value_name = "FILE", help_heading = "HTTPS")]
    key: Vec<String>,
}

impl From<ProxyArgs> for Args {
    fn from(ProxyArgs { flags, watch }: ProxyArgs) -> Self {
        Self { proxy: Some(flags), ..watch }
    }
}

impl ProxyFlags {
    /// These, with `section` where they are silent.
    fn or(self, section: Proxy) -> Result<Proxy> {
        fn or<T>(flags: Vec<T>, section: Vec<T>) -> Vec<T> {
            if flags.is_empty() { section } else { flags }
        }
        ensure!(self.cert.len() == self.key.len(), "give one --key for each --cert");
        let files = self.cert.into_iter().zip(self.key).map(|(cert, key)| Files { cert: cert.into(), key: key.into() });
        Ok(Proxy {
            from: self.from.or(section.from),
            to: or(self.to, section.to),
            to_ca: self.to_ca.or(section.to_ca),
            proxy_protocol: or(self.proxy_protocol, section.proxy_protocol),
            domain: or(self.domain, section.domain),
            tls_from: self.tls_from.or(section.tls_from),
            acme_directory: self.acme_directory.or(section.acme_directory),
            acme_ca: self.acme_ca.or(section.acme_ca),
            certificate: or(files.collect(), section.certificate),
            learn: self.learn.or(section.learn),
            access_log: self.access_log.or(section.access_log),
            observe: self.observe || section.observe,
            ..section
        })
    }
}

pub fn run(args: Args, role: Role) -> Result<()> {
    crate::daemon::run(&|| args.load(role), role, args.from_start)
}

impl Args {
    /// The same flags, as the command `proxy` would take them with none of its own.
    pub fn for_proxy(self) -> Self {
        Self { proxy: Some(self.proxy.unwrap_or_default()), ..self }
    }

    /// Whether they point to no set-up at all.
    pub fn names_nothing(&self) -> bool {
        self.logs.is_empty() && self.config.is_none() && self.state.is_none() && self.nats.is_none()
    }

    pub fn load(&self, role: Role) -> Result<LoadedConfig> {
        let file = self.config.iter().flat_map(std::fs::read).flatten().collect();
        let config = self.clone().into_config(role)?;
        LoadedConfig::new(config, file)
    }

    fn into_config(self, role: Role) -> Result<Config> {
        let mut config = self.config.as_deref().map(Config::read).transpose()?.unwrap_or_default();
        ensure!(
            self.proxy.is_none() || self.logs.is_empty(),
            "the proxy follows no log. To read one's past, give --learn LOG"
        );
        config.logs = if self.logs.is_empty() { config.logs } else { self.logs };
        config.state = self.state.or(config.state);
        config.listen = self.listen.or(config.listen);
        config.events = self.events.or(config.events);
        config.nftables = config.nftables.or(self.nftables.then(Nftables::default));
        config.gate = config.gate.or((self.gate || self.always_challenge).then(Gate::default));
        config.gate.iter_mut().for_each(|gate| gate.always_challenge |= self.always_challenge);
        config.preset = if self.preset.is_empty() { config.preset } else { self.preset };
        config.chosen_presets = presets::chosen(&config.state_folder())?;
        config.bans.duration = self.ban_for.map_or(config.bans.duration, |seconds| TimeSpan { seconds });
        config.input = self.input.or(config.input);
        config.detection = self.detection.or(config.detection);
        if self.nats.is_some() || self.worker.is_some() || role == Role::Ship {
            let fleet = config.fleet.get_or_insert_default();
            fleet.url = self.nats.unwrap_or(fleet.url.clone());
            fleet.worker = self.worker.unwrap_or(fleet.worker.clone());
        }
        if let Some(flags) = self.proxy {
            return proxy_config(config, *flags);
        }
        // One file can serve both commands. The package's service runs `watch`, whichever its config is for.
        if config.proxy.is_some() && !config.has_input() && config.fleet.is_none() {
            return proxy_config(config, ProxyFlags::default());
        }
        let is_for_proxy = config.proxy.take().is_some();
        config.check()?;
        let has_input = config.has_input();
        if role == Role::Watch && config.fleet.is_some() {
            ensure!(!has_input, "a worker takes its requests from NATS: give logs to `botbuster ship`");
        } else {
            ensure!(has_input || !is_for_proxy, "this config has [proxy] and no log: run it with `botbuster proxy`");
            ensure!(has_input, "name a log to follow, here or in --config");
        }
        Ok(config)
    }
}

fn proxy_config(mut config: Config, flags: ProxyFlags) -> Result<Config> {
    // The same requests would be counted twice.
    (config.logs, config.syslog) = Default::default();
    config.gate.get_or_insert_default();
    config.proxy = Some(flags.or(config.proxy.take().unwrap_or_default())?);
    if config.is_observing() {
        (config.nftables, config.file, config.crowdsec) = Default::default();
    }
    config.check().map(|()| config)
}
