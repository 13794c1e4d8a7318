//! Counts what the log says about the site, whatever the method: its span, and who sent it.

use std::cmp::Reverse;
use std::collections::VecDeque;

use ahash::AHashMap;
use botbuster_access::Exemptions;
use botbuster_core::Client;
use botbuster_core::detector::Request;

/// A site behind its own proxies has at most this many of them.
const FEW: usize = 32;
/// The log's ends are taken from this many lines, so that one absurd time moves neither.
const ENDS: usize = 5;
const ABSURD_S: i64 = 30 * 86_400;

pub struct LogTotals {
    exemptions: Exemptions,
    pub requests: u64,
    /// Requests of the first few addresses that are never banned.
    exempt: AHashMap<Client, u64>,
    first: Vec<i64>,
    last: VecDeque<i64>,
}

impl LogTotals {
    pub fn new(exemptions: Exemptions) -> Self {
        Self { exemptions, requests: 0, exempt: AHashMap::new(), first: Vec::new(), last: VecDeque::new() }
    }

    pub fn count(&mut self, requests: &[Request<'_>]) {
        self.first.extend(requests.iter().take(ENDS - self.first.len()).map(|request| request.time));
        self.last.extend(requests[requests.len().saturating_sub(ENDS)..].iter().map(|request| request.time));
        self.last.drain(..self.last.len().saturating_sub(ENDS));
        // Past the first lines a sample will do, and keeps this off the hot path.
        let weight = if self.requests < 10_000 { 1 } else { 101 };
        for Request { client, .. } in requests
            .iter()
            .skip((self.requests.next_multiple_of(weight) - self.requests) as usize)
            .step_by(weight as usize)
        {
            if self.exemptions.exemption(client).is_some()
                && (self.exempt.len() < FEW || self.exempt.contains_key(client))
            {
                *self.exempt.entry(client.clone()).or_default() += weight;
            }
        }
        self.requests += requests.len() as u64;
    }

    /// The first and last second of the log.
    pub fn span(&self) -> Option<(i64, i64)> {
        let believable = |mut times: Vec<i64>| {
            times.sort_unstable();
            let median = times.get(times.len() / 2).copied().unwrap_or(0);
            times.into_iter().filter(move |time| (time - median).abs() < ABSURD_S)
        };
        Some((believable(self.first.clone()).min()?, believable(self.last.clone().into()).max()?))
    }

    /// The few exempt addresses that sent nearly everything, if they did, the busiest first.
    pub fn likely_proxies(&self) -> Option<Vec<Client>> {
        let mut proxies: Vec<Client> = self.exempt.keys().cloned().collect();
        proxies.sort_by_cached_key(|proxy| (Reverse(self.exempt[proxy]), proxy.clone()));
        (!proxies.is_empty() && self.exempt.values().sum::<u64>() * 10 >= self.requests * 9).then_some(proxies)
    }
}
