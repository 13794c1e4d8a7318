//! `[proxy]`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use botbuster_edge::admission::MAX_APPLICATIONS;
use botbuster_edge::upstream::{MAX_REPLICAS, Site, Upstream};
use botbuster_edge::{FrontDoor, ProxySettings};
use serde::Deserialize;

use super::{one_or_more, socket};
use crate::certificates::{Authority, Files, LETS_ENCRYPT, roots};
use crate::policy::networks;
use crate::text::{listed, shortened};

const HTTP_PORT: u16 = 80;
const HTTPS_PORT: u16 = 443;
/// Each is ordered by itself, and Let's Encrypt gives a registered domain 50 certificates a week.
const MAX_DOMAINS: usize = 100;
const NAME_SHOWN: usize = 80;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Proxy {
    pub from: Option<String>,
    /// The application for every host that no other names: one address, or those of its replicas.
    #[serde(deserialize_with = "one_or_more")]
    pub to: Vec<String>,
    pub to_ca: Option<PathBuf>,
    pub application: Vec<Application>,
    pub tls_from: Option<String>,
    #[serde(deserialize_with = "one_or_more")]
    pub domain: Vec<String>,
    pub acme_directory: Option<String>,
    pub acme_ca: Option<PathBuf>,
    pub certificate: Vec<Files>,
    #[serde(deserialize_with = "one_or_more")]
    pub proxy_protocol: Vec<String>,
    pub learn: Option<PathBuf>,
    pub access_log: Option<PathBuf>,
    pub observe: bool,
    pub max_connections: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Application {
    hosts: Vec<String>,
    #[serde(deserialize_with = "one_or_more")]
    to: Vec<String>,
}

impl Default for Proxy {
    fn default() -> Self {
        let (from, to, to_ca, application, proxy_protocol, learn, access_log, observe) = Default::default();
        let (tls_from, domain, acme_directory, acme_ca, certificate) = Default::default();
        Self {
            from,
            to,
            to_ca,
            application,
            tls_from,
            domain,
            acme_directory,
            acme_ca,
            certificate,
            proxy_protocol,
            learn,
            access_log,
            observe,
            max_connections: 16_384,
        }
    }
}

impl Proxy {
    pub fn has_https(&self) -> bool {
        !self.domain.is_empty() || !self.certificate.is_empty()
    }

    /// Where it takes plain HTTP.
    pub fn address(&self) -> Result<SocketAddr> {
        match &self.from {
            Some(from) => socket(from),
            None if self.has_https() => Ok(at_every_address(HTTP_PORT)),
            None => bail!("say where the proxy takes requests, with --from or proxy.from, or give --domain for HTTPS"),
        }
    }

    pub fn tls_address(&self) -> Result<Option<SocketAddr>> {
        let address = || self.tls_from.as_deref().map_or(Ok(at_every_address(HTTPS_PORT)), socket);
        self.has_https().then(address).transpose()
    }

    pub fn sites(&self) -> Result<Vec<Site>> {
        let site = |hosts: &[String], to: &[String]| -> Result<Site> {
            ensure!((1..=MAX_REPLICAS).contains(&to.len()), "an application has 1 to {MAX_REPLICAS} addresses");
            let upstreams = to.iter().map(|to| to.parse().map_err(|why| anyhow!("the application {why}")));
            let hosts = hosts.iter().map(|host| host.to_ascii_lowercase()).collect();
            Ok(Site { hosts, upstreams: upstreams.collect::<Result<_>>()? })
        };
        let named = self.application.iter().map(|application| site(&application.hosts, &application.to));
        named.chain((!self.to.is_empty()).then(|| site(&[], &self.to))).collect()
    }

    /// Whoever opens the ports adds HTTPS to its front door.
    pub fn settings(&self) -> Result<ProxySettings> {
        let sites = self.sites()?;
        let has_tls = upstreams(&sites).any(|upstream| matches!(upstream, Upstream::Tls(_)));
        ensure!(has_tls || self.to_ca.is_none(), "--to-ca is for an application at https://, and none is");
        let trust = has_tls.then(|| roots::for_applications(self.to_ca.as_deref())).transpose()?.unwrap_or_default();
        let load_balancers = networks::load(&self.proxy_protocol, "--proxy-protocol")?;
        Ok(ProxySettings {
            sites,
            trust: Arc::new(trust),
            front_door: FrontDoor { https: None, load_balancers },
            access_log: self.access_log.clone(),
            is_observing: self.observe,
        })
    }

    pub fn domains(&self) -> Result<Vec<String>> {
        ensure!(self.domain.len() <= MAX_DOMAINS, "the proxy orders certificates for at most {MAX_DOMAINS} names");
        self.domain.iter().map(|name| domain(name).with_context(|| shortened(name, NAME_SHOWN))).collect()
    }

    pub fn authority(&self) -> Result<Authority> {
        let directory = self.acme_directory.as_deref().unwrap_or(LETS_ENCRYPT);
        let is_https = directory.parse::<ureq::http::Uri>().is_ok_and(|url| url.scheme_str() == Some("https"));
        ensure!(is_https, "--acme-directory must be an https URL");
        let roots = self.acme_ca.as_deref().map(roots::read).transpose()?.unwrap_or_default();
        Ok(Authority { directory: directory.into(), roots })
    }

    pub fn destinations(&self) -> Result<String> {
        Ok(listed(&Vec::from_iter(upstreams(&self.sites()?).map(Upstream::to_string))))
    }

    /// `dashboard` is where that listens, if it does.
    pub fn check(&self, dashboard: Option<SocketAddr>) -> Result<()> {
        self.check_https()?;
        let (from, tls_from, sites) = (self.address()?, self.tls_address()?, self.settings()?.sites);
        ensure!(!sites.is_empty(), "say where the application is, with --to or proxy.to");
        ensure!(sites.len() <= MAX_APPLICATIONS, "the proxy takes at most {MAX_APPLICATIONS} applications");
        ensure!(self.max_connections >= 16, "proxy.max_connections must be at least 16");
        ensure!(
            self.application.iter().all(|one| !one.hosts.is_empty()),
            "each proxy.application needs hosts. For all others, set proxy.to"
        );
        let hosts: Vec<&String> = sites.iter().flat_map(|site| &site.hosts).collect();
        for (place, host) in hosts.iter().enumerate() {
            let name = host.strip_prefix("*.").unwrap_or(host);
            let is_name =
                !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
            ensure!(is_name, "{host} is no host: give a name with no port, or a pattern such as *.example.org");
            ensure!(!hosts[..place].contains(host), "the host {host} has two applications");
        }
        for own in [Some(from), tls_from].into_iter().flatten().filter(|own| own.port() != 0) {
            ensure!(dashboard != Some(own), "the proxy and the dashboard cannot both listen on {own}");
        }
        ensure!(
            tls_from != Some(from) || from.port() == 0,
            "--from is for plain HTTP, and --tls-from for HTTPS: both are {from}"
        );
        let all_own =
            [(Some(from), "the proxy itself"), (tls_from, "the proxy itself"), (dashboard, "botbuster's dashboard")];
        for (own, what) in all_own {
            if let Some(upstream) = upstreams(&sites).find(|upstream| own.is_some_and(|own| leads_to(upstream, own))) {
                bail!("{upstream} is {what}, not an application");
            }
        }
        Ok(())
    }

    fn check_https(&self) -> Result<()> {
        ensure!(self.has_https() || self.tls_from.is_none(), "--tls-from needs --domain, or --cert and --key");
        let names_authority = self.acme_directory.is_some() || self.acme_ca.is_some();
        ensure!(!names_authority || !self.domain.is_empty(), "--acme-directory and --acme-ca need --domain");
        self.domains().and(self.authority())?;
        self.certificate.iter().try_for_each(|files| files.read().map(drop))
    }
}

fn upstreams(sites: &[Site]) -> impl Iterator<Item = &Upstream> {
    sites.iter().flat_map(|site| &site.upstreams)
}

/// As a certificate has it: in lower case, and in ASCII.
fn domain(name: &str) -> Result<String> {
    ensure!(!name.contains('*'), "a wildcard cannot be ordered by an HTTP challenge: name each host, or use --cert");
    let is_label = |label: &str| {
        (1..=63).contains(&label.len()) && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    match url::Host::parse(name.trim_end_matches('.')) {
        Ok(url::Host::Domain(name)) if name.len() <= 250 && name.split('.').all(is_label) => Ok(name),
        _ => bail!("--domain takes a host's name, such as example.org, with no scheme or port"),
    }
}

/// Those of IPv4 and IPv6, if the machine has both.
fn at_every_address(port: u16) -> SocketAddr {
    let has_ipv6 = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok();
    SocketAddr::new(if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }, port)
}

fn leads_to(upstream: &Upstream, own: SocketAddr) -> bool {
    let (Upstream::Tcp(address) | Upstream::Tls(address)) = upstream else { return false };
    socket(address).is_ok_and(|address| {
        let is_this_machine = |ip: IpAddr| ip.is_loopback() || ip.is_unspecified();
        let is_any = (own.ip().is_unspecified() || address.ip().is_unspecified())
            && is_this_machine(address.ip())
            && is_this_machine(own.ip());
        address == own || (is_any && address.port() == own.port())
    })
}
