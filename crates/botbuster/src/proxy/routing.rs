//! Which application serves a host.

use std::sync::Arc;

use super::pool::{Pool, Upstream};
use crate::admission::{self, Governors};

/// As the operator gives it.
pub struct Site {
    /// Names in lower case, or patterns such as `*.example.org`. With none, it takes every other host.
    pub hosts: Vec<String>,
    pub upstream: Upstream,
}

/// Whether the operator has told hosts apart, by naming several, or some beside all others.
pub fn have_several_hosts(sites: &[Site]) -> bool {
    let has_several = |site: &Site| site.hosts.len() > 1 || site.hosts.iter().any(|host| host.starts_with('*'));
    sites.len() > 1 || sites.iter().any(has_several)
}

pub struct Application {
    hosts: Vec<String>,
    pub pool: Arc<Pool>,
    pub governor: Option<Arc<admission::Application>>,
}

#[derive(Default)]
pub struct Routing {
    applications: Vec<Application>,
    pub is_observing: bool,
    pub has_several_hosts: bool,
}

impl Routing {
    /// Sites with the same upstream are one application, and share its governor.
    pub fn new(sites: Vec<Site>, is_observing: bool, governors: Option<&Governors>) -> Self {
        let names: Vec<String> = sites.iter().map(|site| site.upstream.to_string()).collect();
        governors.inspect(|governors| governors.keep_only(|name| names.iter().any(|wanted| wanted == name)));
        let application = |(Site { hosts, upstream }, name): (Site, &String)| Application {
            hosts,
            pool: Pool::start(upstream),
            governor: governors.map(|governors| governors.application(name)),
        };
        let has_several_hosts = have_several_hosts(&sites);
        Self { applications: sites.into_iter().zip(&names).map(application).collect(), is_observing, has_several_hosts }
    }

    /// The one that names `host` itself, or else the longest pattern for it, or else no host.
    pub fn application(&self, host: &str) -> Option<&Application> {
        let host = host.strip_suffix('.').unwrap_or(host).as_bytes();
        let fit = |listed: &String| match listed.strip_prefix('*') {
            None => host.eq_ignore_ascii_case(listed.as_bytes()).then_some(usize::MAX),
            Some(end) => {
                host[host.len().checked_sub(end.len())?..].eq_ignore_ascii_case(end.as_bytes()).then_some(end.len())
            }
        };
        let best = |one: &Application| one.hosts.iter().filter_map(fit).max().or(one.hosts.is_empty().then_some(0));
        self.applications
            .iter()
            .filter_map(|one| Some((best(one)?, one)))
            .max_by_key(|&(fit, _)| fit)
            .map(|(_, one)| one)
    }

    /// The governors that a line of a log speaks for: with no host, all of them.
    pub fn governors_for(&self, host: &[u8]) -> Vec<&Arc<admission::Application>> {
        let named = self.application(&String::from_utf8_lossy(host)).filter(|_| !host.is_empty());
        let all = self.applications.iter().filter(|_| host.is_empty());
        let mut governors: Vec<_> = named.into_iter().chain(all).filter_map(|one| one.governor.as_ref()).collect();
        governors.sort_unstable_by_key(|governor| &governor.name);
        governors.dedup_by_key(|governor| &governor.name);
        governors
    }
}
