//! The TOML file of `watch` and `proxy`. `packaging/botbuster.toml` describes each key.

mod cache;
mod crawlers;
mod gate;
mod loaded;
pub mod presets;
mod proxy;
mod rules;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use botbuster_access::{Rule, target};
use serde::Deserialize;
use tracing::warn;

use crate::enforce::{self, Enforcer};
use crate::engine::crawlers::Source;
use crate::fleet::Fleet;
use crate::options::{DEFAULT_STATE, DetectorFlags, InputFlags};
use crate::policy::networks;
use crate::render::block_list::{ListFormat, WEB_PORTS};
use crate::render::rate_limit::Server;
use crate::render::words::chat;
use crate::{certificates, feed, text, web};

pub use gate::Gate;
pub use loaded::LoadedConfig;
use presets::Preset;
pub use proxy::Proxy;

const DEFAULT_LISTEN: &str = "127.0.0.1:8377";
const DEFAULT_FILE_INTERVAL_S: i64 = 5;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub logs: Vec<String>,
    pub state: Option<PathBuf>,
    pub listen: Option<String>,
    pub events: Option<PathBuf>,
    #[serde(deserialize_with = "one_or_more")]
    pub preset: Vec<String>,
    /// Those that were chosen in the dashboard.
    #[serde(skip)]
    pub chosen_presets: Vec<String>,
    pub input: InputFlags,
    pub detection: DetectorFlags,
    pub syslog: Syslog,
    pub bans: Bans,
    pub search_engines: SearchEngines,
    crawler: Vec<crawlers::Crawler>,
    pub nftables: Option<Nftables>,
    pub file: Vec<File>,
    pub crowdsec: Option<Crowdsec>,
    pub gate: Option<Gate>,
    pub proxy: Option<Proxy>,
    cache: cache::Cache,
    pub webhook: Option<Webhook>,
    pub fleet: Option<Fleet>,
    rule: Vec<toml::Table>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct TimeSpan {
    pub seconds: i64,
}

impl TryFrom<String> for TimeSpan {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text::seconds_in(&text).map(|seconds| Self { seconds })
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Syslog {
    pub udp: Option<String>,
    pub tcp: Option<String>,
    pub senders: Vec<String>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Bans {
    pub duration: TimeSpan,
    pub max_duration: TimeSpan,
}

impl Default for Bans {
    fn default() -> Self {
        Self { duration: TimeSpan { seconds: 3600 }, max_duration: TimeSpan { seconds: 7 * 86_400 } }
    }
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SearchEngines {
    pub domains: Vec<String>,
    pub resolver: Option<SocketAddr>,
}

impl Default for SearchEngines {
    /// Only domains whose names a customer of the same company cannot have.
    fn default() -> Self {
        let domains = "googlebot.com google.com search.msn.com applebot.apple.com crawl.yahoo.net yandex.ru yandex.net \
            yandex.com crawl.baidu.com crawl.baidu.jp";
        Self { domains: domains.split_whitespace().map(String::from).collect(), resolver: None }
    }
}

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Nftables {
    pub ports: Vec<u16>,
}

impl Default for Nftables {
    fn default() -> Self {
        Self { ports: WEB_PORTS.into() }
    }
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub path: PathBuf,
    pub format: Option<ListFormat>,
    pub rate_limit: Option<Server>,
    pub ports: Option<Vec<u16>>,
    #[serde(default)]
    pub reload: Vec<String>,
    pub min_interval: Option<TimeSpan>,
}

impl File {
    /// The least time between two writes.
    pub fn interval_s(&self) -> i64 {
        self.min_interval.map_or(DEFAULT_FILE_INTERVAL_S, |interval| interval.seconds)
    }

    fn contents(&self) -> Result<enforce::Contents> {
        if let Some(ports) = &self.ports {
            let path = self.path.display();
            ensure!(self.format.is_some_and(ListFormat::has_ports), "{path}: only nftables and ipset lists have ports");
            ensure!(!ports.is_empty() && !ports.contains(&0), "{path}: ports needs numbers from 1 to 65535");
        }
        match (self.format, self.rate_limit) {
            (Some(format), None) => Ok(enforce::Contents::Bans(format, self.ports.clone().unwrap_or(WEB_PORTS.into()))),
            (None, Some(server)) => Ok(enforce::Contents::RateLimits(server)),
            _ => bail!("the file {} needs either a format, for bans, or a rate_limit", self.path.display()),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Crowdsec {
    pub keys: Vec<String>,
    #[serde(default)]
    pub captcha_suspects: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Webhook {
    pub url: String,
    pub format: Option<chat::Format>,
}

impl Config {
    pub fn read(path: &Path) -> Result<Self> {
        let text = botbuster_logs::read_list(path).with_context(|| format!("cannot read {}", path.display()))?;
        toml::from_str(&text).with_context(|| path.display().to_string())
    }

    /// Finds what the types cannot.
    pub fn check(&self) -> Result<()> {
        self.detection.exempt(&self.input.options()?)?;
        self.detection.owners()?;
        self.listen.as_deref().filter(|&listen| listen != "off").map(socket).transpose()?;
        self.gate()?;
        self.rules()?;
        self.cache()?;
        self.crawlers()?;
        self.proxy.iter().try_for_each(|proxy| proxy.check(self.web()?.map(|web| web.address)))?;
        self.file.iter().try_for_each(|file| file.contents().map(drop))?;
        self.fleet.iter().try_for_each(Fleet::check)?;
        let senders = networks::load(&self.syslog.senders, "syslog.senders")?;
        for address in [&self.syslog.udp, &self.syslog.tcp].into_iter().flatten() {
            ensure!(
                socket(address)?.ip().is_loopback() || !senders.is_empty(),
                "syslog on {address} needs a list of senders, since a forged line can ban someone"
            );
        }
        ensure!(self.nftables.as_ref().is_none_or(|table| !table.ports.is_empty()), "nftables.ports is empty");
        let mut taken: Vec<PathBuf> = self
            .logs
            .iter()
            .flat_map(|log| glob::glob(log).into_iter().flatten().flatten().chain([log.into()]))
            .collect();
        if let Some(other) = taken.iter().find(|log| log.exists() && !log.is_file()) {
            bail!("{} is not a file: name a log, a pattern such as '*.log', or - for a pipe", other.display());
        }
        let access_log = self.proxy.as_ref().and_then(|proxy| proxy.access_log.as_ref());
        for path in self.file.iter().map(|file| &file.path).chain(&self.events).chain(access_log) {
            let real = |path: &PathBuf| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
            ensure!(
                taken.iter().all(|other| real(other) != real(path)),
                "{} would overwrite a log or a list",
                path.display()
            );
            taken.push(path.clone());
        }
        let mut keys = self.crowdsec.iter().flat_map(|api| &api.keys);
        ensure!(
            keys.all(|key| key.len() >= 8 && !key.starts_with("replace-")),
            "each of crowdsec.keys must be your own, of 8 characters or more"
        );
        if let Some(Webhook { url, .. }) = &self.webhook {
            let scheme = url.parse::<ureq::http::Uri>().ok().and_then(|url| url.scheme_str().map(String::from));
            ensure!(matches!(scheme.as_deref(), Some("http" | "https")), "webhook.url must be an http or https URL");
        }
        Ok(())
    }

    /// Also what `gate.always_challenge` stands for.
    pub fn presets(&self) -> Result<Vec<Preset>> {
        let mut presets = presets::load(&[&self.preset[..], &self.chosen_presets].concat())?;
        if self.gate.as_ref().is_some_and(|gate| gate.always_challenge) {
            presets.push(Preset::always_challenge()?);
        }
        Ok(presets)
    }

    /// Its own, and then those of its presets. One of its own takes the place of a preset's with the same name.
    pub fn rules(&self) -> Result<Vec<Rule>> {
        let mut of_presets = Vec::from_iter(self.presets()?.iter().flat_map(Preset::rules));
        of_presets.retain(|rule| self.rule.iter().all(|own| own.get("name") != rule.get("name")));
        rules::read(&[&self.rule[..], &of_presets].concat())
    }

    pub fn crawlers(&self) -> Result<Vec<Source>> {
        Ok(self.crawler.iter().map(crawlers::Crawler::sources).collect::<Result<Vec<_>>>()?.concat())
    }

    /// `None` unless this is a proxy that serves HTTPS.
    pub fn certificates(&self) -> Result<Option<certificates::Settings>> {
        let Some(proxy) = self.proxy.as_ref().filter(|proxy| proxy.has_https()) else { return Ok(None) };
        Ok(Some(certificates::Settings {
            own: proxy.certificate.clone(),
            domains: proxy.domains()?,
            authority: proxy.authority()?,
            state: self.state_folder(),
            is_in_a_fleet: self.fleet.is_some(),
        }))
    }

    pub fn has_acme(&self) -> bool {
        self.proxy.as_ref().is_some_and(|proxy| !proxy.domain.is_empty())
    }

    /// Whether anything here acts on rules.
    pub fn applies_rules(&self) -> bool {
        !self.is_observing()
            && (self.gate.is_some() || self.proxy.is_some() || self.file.iter().any(|file| file.rate_limit.is_some()))
    }

    /// A denial that nothing applies must not pass for protection.
    pub fn warn_of_idle_rules(&self) {
        let has_rules = !self.rule.is_empty() || !self.preset.is_empty();
        if has_rules && !self.applies_rules() {
            warn!("nothing applies this config's rules: that takes the gate, the proxy or a [[file]] with rate_limit");
        }
    }

    pub fn has_input(&self) -> bool {
        !self.logs.is_empty() || self.syslog.udp.is_some() || self.syslog.tcp.is_some()
    }

    pub fn syslog(&self) -> Result<feed::Syslog> {
        Ok(feed::Syslog {
            udp: self.syslog.udp.as_deref().map(socket).transpose()?,
            tcp: self.syslog.tcp.as_deref().map(socket).transpose()?,
            senders: networks::load(&self.syslog.senders, "syslog.senders")?,
        })
    }

    pub fn state_folder(&self) -> PathBuf {
        self.state.clone().unwrap_or(DEFAULT_STATE.into())
    }

    /// `None` unless this is a proxy that serves copies.
    pub fn cache(&self) -> Result<Option<botbuster_edge::cache::Settings>> {
        let mut settings = self.cache.settings(&self.presets()?)?;
        settings.ignore_headers.extend(self.gate.iter().filter_map(|gate| gate.ja4_header.clone()));
        Ok(Some(settings).filter(|cache| cache.is_enabled && self.proxy.is_some() && !self.is_observing()))
    }

    pub fn has_governor(&self) -> bool {
        self.gate.as_ref().is_some_and(|gate| gate.governor)
    }

    pub fn is_observing(&self) -> bool {
        self.proxy.as_ref().is_some_and(|proxy| proxy.observe)
    }

    pub fn gate(&self) -> Result<Option<botbuster_edge::gate::Settings>> {
        let Some(gate) = &self.gate else { return Ok(None) };
        ensure!(
            self.proxy.is_some() || self.listen.as_deref() != Some("off"),
            "the gate needs an address to listen on"
        );
        gate.check()?;
        let options = self.input.options()?;
        Ok(Some(botbuster_edge::gate::Settings {
            servers: networks::load(&gate.proxies, "gate.proxies")?,
            exempt: self.detection.exempt(&options)?,
            trusted_proxies: options.trusted_proxies,
            open_paths: gate
                .open_paths
                .iter()
                .map(|path| String::from_utf8_lossy(&target::normalized(path.as_bytes())).into())
                .collect(),
            words: gate.words()?,
            look: gate.look()?,
            contact: gate.contact.clone(),
            difficulty: gate.difficulty,
            cookie_domain: gate.cookie_domain(),
            login_cookies: (gate.login_cookies.iter().cloned())
                .chain(self.presets()?.into_iter().flat_map(|preset| preset.gate.login_cookies))
                .collect(),
            ja4_header: gate.ja4_header()?,
            has_governor: gate.governor,
            ipv6_prefix: self.detection.ipv6_prefix(),
        }))
    }

    /// `None` if the web server is off.
    pub fn web(&self) -> Result<Option<web::Settings>> {
        let address = self.listen.as_deref().unwrap_or(DEFAULT_LISTEN);
        if address == "off" {
            ensure!(self.crowdsec.is_none(), "the CrowdSec API needs an address to listen on");
            return Ok(None);
        }
        Ok(Some(web::Settings {
            address: socket(address)?,
            is_required: self.listen.is_some()
                || self.crowdsec.is_some()
                || (self.gate.is_some() && self.proxy.is_none()),
            crowdsec_keys: self.crowdsec.iter().flat_map(|api| api.keys.clone()).collect(),
            captcha_suspects: self.crowdsec.as_ref().is_some_and(|api| api.captcha_suspects),
        }))
    }

    pub fn enforcers(&self) -> Result<Vec<Box<dyn Enforcer>>> {
        let mut enforcers: Vec<Box<dyn Enforcer>> = Vec::new();
        if let Some(table) = &self.nftables {
            // An authority checks from addresses that it does not name, and a banned range may hold one.
            let for_acme = self.proxy.as_ref().filter(|_| self.has_acme()).map(Proxy::address).transpose()?;
            let ports =
                Vec::from_iter(table.ports.iter().copied().filter(|&port| Some(port) != for_acme.map(|it| it.port())));
            ensure!(
                !ports.is_empty(),
                "nftables.ports needs the port of HTTPS: that of plain HTTP stays open for renewals"
            );
            enforcers.push(Box::new(enforce::Nftables::new(ports)));
        }
        for file in &self.file {
            let interval = Duration::from_secs(file.interval_s() as u64);
            enforcers.push(Box::new(enforce::ListFile::new(
                file.path.clone(),
                file.contents()?,
                file.reload.clone(),
                interval,
            )));
        }
        if let Some(webhook) = self.webhook() {
            enforcers.push(Box::new(webhook));
        }
        Ok(enforcers)
    }

    pub fn webhook(&self) -> Option<enforce::Webhook> {
        self.webhook.as_ref().map(|webhook| enforce::Webhook::new(&webhook.url, webhook.format))
    }

    /// The names of what acts on bans.
    pub fn enforcer_names(&self) -> Vec<String> {
        let nftables = self.nftables.iter().map(|_| "nftables".into());
        let files = self.file.iter().filter(|file| file.format.is_some()).map(|file| file.path.display().to_string());
        let bouncers = self.crowdsec.iter().map(|_| "CrowdSec bouncers".into());
        let gate =
            self.proxy.as_ref().map(|_| "the proxy").or(self.gate.as_ref().map(|_| "the gate")).map(String::from);
        nftables.chain(files).chain(bouncers).chain(gate).collect()
    }
}

fn one_or_more<'de, D: serde::Deserializer<'de>>(value: D) -> Result<Vec<String>, D::Error> {
    match toml::Value::deserialize(value)? {
        toml::Value::String(one) => Ok(vec![one]),
        more => more.try_into().map_err(serde::de::Error::custom),
    }
}

/// An address to listen on. A port alone is on loopback.
fn socket(text: &str) -> Result<SocketAddr> {
    let port = text.trim_start_matches("localhost").trim_start_matches(':').parse::<u16>();
    let address = text.parse().or(port.map(|port| (Ipv4Addr::LOCALHOST, port).into()));
    address.ok().with_context(|| format!("{text} is not a port, or an address and port such as 127.0.0.1:8377"))
}
