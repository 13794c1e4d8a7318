//! Whether the log shows only the addresses of proxies, so that nobody can be told apart.

use std::cmp::Reverse;

use ahash::{AHashMap, AHashSet};
use botbuster_access::{Exemption, Exemptions};
use botbuster_core::Client;
use botbuster_logs::{Request, Tally};
use xxhash_rust::xxh3::xxh3_64;

use crate::input;
use crate::render::words;

/// Fewer requests than this say nothing.
const ENOUGH_REQUESTS: u64 = 20;
/// Proxies send at least this share of the requests: scanners find the server behind them too.
const PROXIED_SHARE: f64 = 0.9;
/// Visitors show this many user agents, or this many paths. Health checks and scheduled jobs do not.
const MANY_AGENTS: usize = 5;
const MANY_PATHS: usize = 10;
/// So few addresses that all name other clients are proxies, whatever they ask for.
const FEW_PROXIES: usize = 2;
const MAX_SENDERS: usize = 10_000;

#[derive(Default)]
pub struct Senders {
    each: AHashMap<Client, Sender>,
    requests: u64,
    /// Of all requests, sampled or not: how many, and how many named a client that was not believed.
    counted: u64,
    untrusted_forwards: u64,
}

#[derive(Default)]
struct Sender {
    requests: u64,
    agents: AHashSet<u64>,
    paths: AHashSet<u64>,
}

impl Senders {
    pub fn count_forwards(&mut self, tally: &Tally) {
        self.counted += tally.requests;
        self.untrusted_forwards += tally.untrusted_forwards;
    }

    pub fn note(&mut self, client: Client, request: &Request<'_>) {
        if self.each.len() >= MAX_SENDERS {
            return;
        }
        let sender = self.each.entry(client).or_default();
        (self.requests, sender.requests) = (self.requests + 1, sender.requests + 1);
        if sender.agents.len() < MANY_AGENTS {
            sender.agents.insert(xxh3_64(request.agent));
        }
        if sender.paths.len() < MANY_PATHS {
            sender.paths.insert(xxh3_64(request.target.split(|&byte| byte == b'?').next().unwrap_or_default()));
        }
    }

    pub fn has_enough(&self) -> bool {
        self.requests >= ENOUGH_REQUESTS
    }

    /// The proxies, busiest first, if nearly all visitors come through them. When the senders `may_be_bots`, only
    /// addresses that are never banned count, since all else that shows a proxy can be forged.
    pub fn proxies(self, exemptions: &Exemptions, may_be_bots: bool) -> Vec<(Client, Option<Exemption>)> {
        let is_most = |part: u64, all: u64| all > 0 && part as f64 >= PROXIED_SHARE * all as f64;
        let all_forward = is_most(self.untrusted_forwards, self.counted);
        let mut proxies: Vec<(Client, Sender)> = self.each.into_iter().collect();
        proxies.retain(|(client, sender)| match exemptions.exemption(client) {
            Some(exemption) => exemption != Exemption::Allowed,
            None => !may_be_bots && (all_forward || sender.agents.len() >= MANY_AGENTS),
        });
        let distinct = |part: fn(&Sender) -> &AHashSet<u64>| {
            proxies.iter().flat_map(|(_, sender)| part(sender)).collect::<AHashSet<_>>().len()
        };
        let carry_visitors = (all_forward && proxies.len() <= FEW_PROXIES)
            || distinct(|one| &one.agents) >= MANY_AGENTS
            || distinct(|one| &one.paths) >= MANY_PATHS;
        if !carry_visitors || !is_most(proxies.iter().map(|(_, sender)| sender.requests).sum(), self.requests) {
            return Vec::new();
        }
        proxies.sort_unstable_by_key(|(client, sender)| (Reverse(sender.requests), client.clone()));
        proxies.into_iter().map(|(client, _)| (client.clone(), exemptions.exemption(&client))).collect()
    }
}

/// The cause and the cure, if there are any `proxies`.
pub fn proxied_advice(proxies: &[(Client, Option<Exemption>)]) -> Option<String> {
    if proxies.iter().any(|(_, exemption)| *exemption == Some(Exemption::Masked)) {
        return Some(input::MASKED.into());
    }
    let clients: Vec<Client> = proxies.iter().map(|(client, _)| client.clone()).collect();
    let advice = words::proxy_advice(&clients);
    let advice = advice.trim_end_matches('.');
    let cure = match proxies.first()?.1 {
        Some(Exemption::Proxy) => {
            "They are trusted, but name no client: add X-Forwarded-For to the log's format".into()
        }
        Some(Exemption::Private) => format!("{advice}. If they are your visitors' own, add --ban-private"),
        _ => advice.into(),
    };
    Some(format!("the log shows only addresses that seem to be proxies, so no client can be banned. {cure}"))
}

/// The same for our own proxy, which believes loopback, and reads no log.
pub fn unnamed_clients_advice(proxies: &[(Client, Option<Exemption>)]) -> Option<String> {
    let (busiest, exemption) = proxies.first()?;
    let is_trusted =
        *exemption == Some(Exemption::Proxy) || busiest.network().is_some_and(|(address, _)| address.is_loopback());
    let cure = if is_trusted {
        format!("{busiest} names no client: make it send X-Forwarded-For")
    } else {
        let clients: Vec<Client> = proxies.iter().map(|(client, _)| client.clone()).collect();
        words::proxy_advice(&clients).replace("log X-Forwarded-For and ", "").trim_end_matches('.').into()
    };
    Some(format!("nearly all requests come through another proxy, so visitors cannot be told apart. {cure}"))
}

#[cfg(test)]
mod tests {
    use botbuster_logs::Peer;

    use super::*;
    use botbuster_access::ExemptRanges;

    /// `line` gives the client, the target and the agent of each of 100 requests.
    fn proxies(may_be_bots: bool, line: impl Fn(u32) -> [String; 3]) -> usize {
        let mut senders = Senders::default();
        for [client, target, agent] in (0..100).map(line) {
            let (target, agent) = (target.as_bytes(), agent.as_bytes());
            let request = Request { agent, status: 200, ..Request::new(0, Peer::Name(""), b"GET", target) };
            senders.note(client.as_str().into(), &request);
        }
        senders.proxies(&Exemptions::new(&ExemptRanges::default()), may_be_bots).len()
    }

    #[test]
    fn visitors_behind_few_addresses_are_proxied() {
        let behind = |network| move |n| [format!("{network}.{}", n % 2), format!("/{n}"), format!("browser {n}")];
        assert_eq!([proxies(false, behind("10.0.0")), proxies(false, behind("192.0.2"))], [2, 2]);
        assert_eq!([proxies(true, behind("10.0.0")), proxies(true, behind("192.0.2"))], [2, 0]);
    }

    #[test]
    fn health_checks_a_crawler_and_direct_visitors_are_not() {
        assert_eq!(proxies(false, |n| ["127.0.0.1".into(), format!("/cron?at={n}"), "checker".into()]), 0);
        assert_eq!(proxies(false, |n| ["192.0.2.1".into(), format!("/{n}"), "crawler".into()]), 0);
        assert_eq!(proxies(false, |n| [format!("192.0.2.{n}"), format!("/{n}"), format!("browser {n}")]), 0);
    }
}
