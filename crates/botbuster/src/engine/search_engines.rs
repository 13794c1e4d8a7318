//! Spares search engines, known by forward-confirmed reverse DNS.
//!
//! A client that claims to be one is looked up before its ban, which waits a few seconds at most.
//! Everyone else is banned at once and looked up afterwards, as far as the queue allows.
//! The gate asks about the claimants that it holds.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ahash::AHashSet;
use anyhow::Result;
use botbuster_core::Client;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::state::{SEARCH_ENGINE_REASON, Service, State, Store};

const POLL: Duration = Duration::from_millis(200);
/// Look-ups under way, and waiting, for claimants and for the others each.
const AT_ONCE: usize = 32;
const QUEUE: usize = 10_000;
const TIMEOUT: Duration = Duration::from_secs(4);
const CACHE: usize = 100_000;
/// No search engine has a test address, so the machine's resolver is not asked about one.
const RESERVED: &str = "192.0.2.0/24 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 2001:db8::/32 127.0.0.0/8 \
    10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 ::1 fc00::/7";

/// `Ok(None)` is a definite no.
type Answer = (Client, IpAddr, Result<Option<String>>);

#[derive(Default)]
struct Lane {
    waiting: VecDeque<(Client, IpAddr)>,
    running: JoinSet<Answer>,
}

/// Needs a Tokio context, in which the look-ups run.
pub fn start(domains: &[String], name_server: Option<SocketAddr>, store: &Store, service: Arc<Service>) -> Result<()> {
    if domains.is_empty() {
        return Ok(());
    }
    let builder = name_server.map_or_else(TokioResolver::builder_tokio, |address| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        Ok(TokioResolver::builder_with_config(
            ResolverConfig::from_parts(None, Vec::new(), vec![server]),
            TokioRuntimeProvider::default(),
        ))
    });
    let resolver = match builder.and_then(|builder| builder.build()) {
        Ok(resolver) => resolver,
        Err(error) => {
            warn!("search engines cannot be verified, since there is no DNS resolver: {error}");
            return Ok(());
        }
    };
    let (domains, store, runtime) = (Arc::new(domains.to_vec()), store.reopen()?, tokio::runtime::Handle::current());
    let mut cursor = (store.last_serial()? - QUEUE as i64).max(0);
    std::thread::spawn(move || {
        let (_context, reserved) =
            (runtime.enter(), botbuster_access::built_in_networks(if name_server.is_none() { RESERVED } else { "" }));
        let (mut lanes, mut refuted) = (<[Lane; 2]>::default(), AHashSet::new());
        while !service.is_stopping() {
            for entry in store.changes(&mut cursor, 100_000).unwrap_or_default() {
                let pending = entry.state == State::Pending;
                let lane = &mut lanes[usize::from(pending)];
                let is_askable = || entry.client.network().is_some_and(|(address, _)| !reserved.contains(address));
                if lane.waiting.len() >= QUEUE || !(pending || entry.state == State::Banned && is_askable()) {
                    continue;
                }
                let Some(evidence) = entry.evidence() else { continue };
                let address = evidence.claimant.or(entry.client.network().map(|(address, _)| address));
                match address.filter(|&address| !reserved.contains(address) && !refuted.contains(&address)) {
                    Some(address) => lane.waiting.push_back((entry.client, address)),
                    None if pending => settle(&store, &entry.client, None),
                    None => {}
                }
            }
            let [_, claimants] = &mut lanes;
            for (client, address) in service.take_claimants() {
                let is_new = || !claimants.waiting.iter().any(|&(_, waiting)| waiting == address);
                if claimants.waiting.len() < AT_ONCE
                    && !reserved.contains(address)
                    && !refuted.contains(&address)
                    && is_new()
                {
                    claimants.waiting.push_back((client, address));
                }
            }
            for lane in &mut lanes {
                while let Some(Ok((client, address, Ok(name)))) = lane.running.try_join_next() {
                    if refuted.len() >= CACHE {
                        refuted.clear();
                    }
                    refuted.extend(name.is_none().then_some(address));
                    settle(&store, &client, name);
                }
                for (client, address) in lane.waiting.drain(..lane.waiting.len().min(AT_ONCE - lane.running.len())) {
                    let (resolver, domains) = (resolver.clone(), domains.clone());
                    lane.running.spawn(async move {
                        let name = tokio::time::timeout(TIMEOUT, verify(&resolver, &domains, address)).await;
                        (client, address, name.unwrap_or_else(|late| Err(late.into())))
                    });
                }
            }
            std::thread::sleep(POLL);
        }
    });
    Ok(())
}

/// Pardons a verified search engine, which caches the answer for a day, and bans a false claimant.
fn settle(store: &Store, client: &Client, name: Option<String>) {
    let settled = store.change(|| match (name, store.entry(client)?) {
        (Some(_), Some(entry)) if entry.state == State::Pardoned => Ok(()),
        (Some(name), _) => {
            info!("spared {client}: it is the search engine {name}");
            store.spare(client, &format!("{SEARCH_ENGINE_REASON}, {name}"))
        }
        (None, Some(mut entry)) if entry.state == State::Pending => {
            entry.state = State::Banned;
            store.put(&entry)
        }
        _ => Ok(()),
    });
    settled.unwrap_or_else(|error| warn!("{error:#}"));
}

/// In google.com, only `rate-limited-proxy-*` hosts crawl. Others, such as `google-proxy-*`, fetch what a user asks for.
fn fetches_for_anyone(name: &Name) -> bool {
    let name = name.to_ascii().to_ascii_lowercase();
    name.trim_end_matches('.').ends_with(".google.com") && !name.starts_with("rate-limited-proxy-")
}

/// The name of `address`, if it is in one of `domains` and resolves back to `address`.
async fn verify(resolver: &TokioResolver, domains: &[String], address: IpAddr) -> Result<Option<String>> {
    let records = async |name: Name, kind| match resolver.lookup(name, kind).await {
        Ok(found) => Ok(found.answers().iter().map(|record| record.data.clone()).collect()),
        Err(error) if error.is_no_records_found() => Ok(Vec::new()),
        Err(error) => Err(error),
    };
    let names = records(address.into(), RecordType::PTR).await?.into_iter().filter_map(|data| match data {
        RData::PTR(name) => Some(name.0),
        _ => None,
    });
    let listed =
        |name: &Name| domains.iter().any(|domain| Name::from_ascii(domain).is_ok_and(|domain| domain.zone_of(name)));
    for name in names.filter(listed).filter(|name| !fetches_for_anyone(name)).take(4).collect::<Vec<_>>() {
        let forward = records(name.clone(), if address.is_ipv4() { RecordType::A } else { RecordType::AAAA }).await?;
        if forward.iter().any(|data| data.ip_addr() == Some(address)) {
            return Ok(Some(name.to_ascii().trim_end_matches('.').into()));
        }
    }
    Ok(None)
}
