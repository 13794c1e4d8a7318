//! Tries a rule on the sample of recent traffic, before it is saved.

use ahash::AHashMap;
use anyhow::Result;
use botbuster_access::{IPV6_PREFIX, LogMatcher, Rule, WHOLE_ADDRESS, is_bannable};
use botbuster_core::detector::Verdict;
use botbuster_core::{Client, Request, Trait};

use super::store::{Sampled, Store};
use crate::incident::IncidentExt;
use crate::policy::rules::{Adoption, Draft, Preview, Sender, Traffic, Trial};

impl Store {
    /// Checks `draft`, and says what it would have matched. Nothing is changed.
    pub fn preview_rule(&self, draft: &Draft) -> Result<Preview> {
        self.preview(self.drafted(draft)?)
    }

    /// The same for adopting rule `id`.
    pub fn preview_adoption(&self, id: u32, adoption: &Adoption) -> Result<Preview> {
        self.preview(self.as_adopted(id, adoption)?)
    }

    fn preview(&self, rule: Rule) -> Result<Preview> {
        let (matcher, exemptions) = (LogMatcher::new(std::slice::from_ref(&rule))?, self.exemptions()?);
        let ipv6_prefix = self.recall("ipv6_prefix")?.unwrap_or(IPV6_PREFIX);
        let (mut traffic, mut trial, mut first_seen) = (Traffic::default(), Trial::default(), AHashMap::new());
        // A lasting scraper may have begun weeks ago, and its onset would make newcomers of all visitors.
        let incident = self.present_incident()?.filter(|one| one.verdict > Verdict::Crowd && !one.is_no_emergency());
        traffic.onset = incident.map(|incident| incident.onset);
        for slice in self.recent_slices()? {
            traffic.requests += slice.requests;
            slice.period.into_iter().flat_map(<[i64; 2]>::from).for_each(|time| traffic.cover(time));
            for sampled in &slice.sample {
                let (client, request) = (client(sampled, ipv6_prefix), request(sampled));
                traffic.note(&request);
                let earliest = first_seen.entry(client.clone()).or_insert(sampled.first_seen);
                *earliest = sampled.first_seen.min(*earliest);
                let is_spared = exemptions.exemption(&client).is_some_and(|exemption| rule.spares(exemption));
                if !is_spared && !matcher.matches(&request).is_empty() {
                    trial.note(&client, &request, slice.requests as f64 / slice.sample.len() as f64);
                }
            }
        }
        trial.finish(rule, traffic, |client| {
            let is_held = self.is_within_a_ban(client)? || self.suspect(client)?.is_some();
            Ok(Sender { is_held, first_seen: first_seen[client] })
        })
    }

    fn is_within_a_ban(&self, client: &Client) -> Result<bool> {
        let wider =
            client.network().into_iter().flat_map(|(first, own)| (0..own).map(move |it| Client::range(first, it)));
        for one in [client.clone()].into_iter().chain(wider.filter(is_bannable)) {
            if self.banned_since(&one)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn client(sampled: &Sampled, ipv6_prefix: u8) -> Client {
    sampled.address.parse().map_or_else(|_| Client::name(&sampled.address), |ip| Client::address(ip, ipv6_prefix))
}

fn request(sampled: &Sampled) -> Request<'_> {
    let mut request = Request::new(sampled.time, client(sampled, WHOLE_ADDRESS), b"", b"");
    for &part in Trait::ALL {
        request.set_text(part, sampled.traits.get(part.name()).map_or(b"", |text| text.as_bytes()));
    }
    request
}
