//! `[proxy]`.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use botbuster_edge::ProxySettings;
use botbuster_edge::admission::MAX_APPLICATIONS;
use botbuster_edge::upstream::{Site, Upstream};
use serde::Deserialize;

use super::socket;
use crate::text::listed;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Proxy {
    pub from: Option<String>,
    /// The application for every host that no other names.
    pub to: Option<String>,
    pub application: Vec<Application>,
    pub learn: Option<PathBuf>,
    pub access_log: Option<PathBuf>,
    pub observe: bool,
    pub max_connections: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Application {
    hosts: Vec<String>,
    to: String,
}

impl Default for Proxy {
    fn default() -> Self {
        let (from, to, application, learn, access_log, observe) = Default::default();
        Self { from, to, application, learn, access_log, observe, max_connections: 16_384 }
    }
}

impl Proxy {
    pub fn address(&self) -> Result<SocketAddr> {
        socket(self.from.as_deref().context("say where the proxy takes requests, with --from or proxy.from")?)
    }

    pub fn settings(&self) -> Result<ProxySettings> {
        let site = |hosts: &[String], to: &str| -> Result<Site> {
            let hosts = hosts.iter().map(|host| host.to_ascii_lowercase()).collect();
            Ok(Site { hosts, upstream: to.parse().map_err(|why| anyhow!("the application {why}"))? })
        };
        let named = self.application.iter().map(|application| site(&application.hosts, &application.to));
        let sites: Vec<Site> = named.chain(self.to.iter().map(|to| site(&[], to))).collect::<Result<_>>()?;
        Ok(ProxySettings { sites, access_log: self.access_log.clone(), is_observing: self.observe })
    }

    pub fn destinations(&self) -> Result<String> {
        Ok(listed(&self.settings()?.sites.iter().map(|site| site.upstream.to_string()).collect::<Vec<_>>()))
    }

    /// `dashboard` is where that listens, if it does.
    pub fn check(&self, dashboard: Option<SocketAddr>) -> Result<()> {
        let (from, sites) = (self.address()?, self.settings()?.sites);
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
        ensure!(
            dashboard.is_none_or(|dashboard| dashboard != from || from.port() == 0),
            "the proxy and the dashboard cannot both listen on {from}"
        );
        for (own, what) in [(Some(from), "the proxy itself"), (dashboard, "botbuster's dashboard")] {
            let leads_there = |site: &&Site| own.is_some_and(|own| leads_to(&site.upstream, own));
            sites
                .iter()
                .find(leads_there)
                .map_or(Ok(()), |site| Err(anyhow!("{} is {what}, not an application", site.upstream)))?;
        }
        Ok(())
    }
}

fn leads_to(upstream: &Upstream, own: SocketAddr) -> bool {
    let Upstream::Tcp(address) = upstream else { return false };
    socket(address).is_ok_and(|address| {
        let is_this_machine = |ip: std::net::IpAddr| ip.is_loopback() || ip.is_unspecified();
        let is_any = (own.ip().is_unspecified() || address.ip().is_unspecified())
            && is_this_machine(address.ip())
            && is_this_machine(own.ip());
        address == own || (is_any && address.port() == own.port())
    })
}
