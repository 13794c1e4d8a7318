//! Which application serves a host.

use std::sync::Arc;

use ahash::AHashMap;
use botbuster_access::target::bare_host;

use super::address::Upstream;
use super::pool::Pool;
use super::trust::Trust;
use crate::admission::{Application, Governors, Pressure};

const ALL_OTHERS: &[u8] = b"*";
const MAX_NAME_BYTES: usize = 253;

/// As the operator gives it.
pub struct Site {
    /// Names in lower case, or patterns such as `*.example.org`. With none, it takes every other host.
    pub hosts: Vec<String>,
    /// The replicas of one application, which is named after the first.
    pub upstreams: Vec<Upstream>,
}

impl Site {
    fn name(&self) -> String {
        self.upstreams.first().map(Upstream::to_string).unwrap_or_default()
    }
}

/// Whether the operator has told hosts apart, by naming several, or some beside all others.
pub fn have_several_hosts(sites: &[Site]) -> bool {
    let has_several = |site: &Site| site.hosts.len() > 1 || site.hosts.iter().any(|host| host.starts_with('*'));
    sites.len() > 1 || sites.iter().any(has_several)
}

/// The way to one application.
pub(crate) struct Route {
    pub pool: Arc<Pool>,
    pub governor: Option<Arc<Application>>,
}

impl Route {
    /// With no governor, nothing can tell that the application lacks room.
    pub fn pressure(&self) -> Pressure {
        self.governor.as_ref().map_or(Pressure::None, |application| application.pressure())
    }
}

#[derive(Default)]
pub struct Routing {
    routes: Vec<Route>,
    /// The place of the application for each name, for each pattern without its star, and for all others.
    places: AHashMap<Vec<u8>, usize>,
    pub is_observing: bool,
    pub has_several_hosts: bool,
    /// The hosts and the address of each application, which tell whether a reload has changed any.
    pub(crate) sites: Vec<(Vec<String>, String)>,
}

impl Routing {
    /// Sites with the same name are one application, and share its governor.
    pub(crate) fn new(sites: Vec<Site>, trust: &Arc<Trust>, is_observing: bool, governors: Option<&Governors>) -> Self {
        let names: Vec<String> = sites.iter().map(Site::name).collect();
        governors.inspect(|governors| governors.keep_only(|name| names.iter().any(|wanted| wanted == name)));
        let mut places = AHashMap::new();
        for (place, site) in sites.iter().enumerate() {
            let names = site.hosts.iter().map(|host| host.trim_start_matches('*').as_bytes());
            places.extend(names.chain(site.hosts.is_empty().then_some(ALL_OTHERS)).map(|name| (name.into(), place)));
        }
        let route = |(site, name): (Site, &String)| Route {
            pool: Pool::start(site.upstreams, trust),
            governor: governors.map(|governors| governors.application(name)),
        };
        let known = sites.iter().map(|site| site.hosts.clone()).zip(names.clone()).collect();
        let has_several_hosts = have_several_hosts(&sites);
        let routes = sites.into_iter().zip(&names).map(route).collect();
        Self { routes, places, is_observing, has_several_hosts, sites: known }
    }

    /// The one that names `host` itself, or else the longest pattern for it, or else no host. Give the bare host.
    pub(crate) fn route(&self, host: &[u8]) -> Option<&Route> {
        // No name is longer, and each dot of one that is would cost a look-up.
        let end = &host[host.len().saturating_sub(MAX_NAME_BYTES)..];
        let suffixes = (0..end.len()).filter(|&start| end[start] == b'.').map(|start| &end[start..]);
        let place = [host].into_iter().chain(suffixes).chain([ALL_OTHERS]).find_map(|name| self.places.get(name))?;
        self.routes.get(*place)
    }

    /// The governors that a line of a log speaks for: with no host, all of them.
    pub fn governors_for(&self, host: &[u8]) -> Vec<&Arc<Application>> {
        let named = self.route(&bare_host(host)).filter(|_| !host.is_empty());
        let all = self.routes.iter().filter(|_| host.is_empty());
        let mut governors: Vec<_> = named.into_iter().chain(all).filter_map(|one| one.governor.as_ref()).collect();
        governors.sort_unstable_by_key(|governor| &governor.name);
        governors.dedup_by_key(|governor| &governor.name);
        governors
    }
}
