//! Whether the log shows clients at all, or only the proxies that they come through.
//!
//! To ban a CDN's addresses takes the site down. With a calm past they are known by having carried
//! it. Without one, only a visitor who is seen to come and go on an address of its own rules them out.

use ahash::{AHashMap, AHashSet};
use serde::{Deserialize, Serialize};

use super::{Calm, Member, Period, rate};
use crate::detector::traffic::{Roster, Sample, Traffic};
use crate::detector::tuning;
use crate::request::Trait;

/// An address that only passed by sent at most this many requests, and a tenth of what a busy one did.
const PASSING_REQUESTS: u32 = 4;
/// Fewer sampled assets than this are no trickle of visitors.
const TRICKLE_PARTS: usize = 5;
/// The typical busy address is the mean of this many.
const BUSY_ADDRESSES: usize = 32;
/// Addresses keep to one user agent if they have done so in this many sampled requests.
const AGENT_REPEATS: usize = 200;
/// They must also send this many times what the addresses with several agents do.
const UNMIXED_TIMES: u32 = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Addresses {
    /// Visitors have addresses of their own.
    OfClients,
    /// The addresses that send the excess carry the visitors too.
    OfProxies,
    /// It is too early to tell.
    Unknown,
}

pub fn find(
    everyone: &[Member<'_>],
    calm: &Calm,
    traffic: &Traffic,
    period: &Period,
    tuning: &tuning::Addresses,
) -> Addresses {
    if calm.is_empty() {
        without_calm(everyone, traffic, period, tuning)
    } else {
        with_calm(everyone, calm, &traffic.roster, period, tuning)
    }
}

fn with_calm(
    everyone: &[Member<'_>],
    calm: &Calm,
    roster: &Roster,
    period: &Period,
    tuning: &tuning::Addresses,
) -> Addresses {
    let is_here = |client| roster.get(client).is_some_and(|record| period.includes(&record));
    let here = || calm.trails.iter().filter(|(client, _)| is_here(client));
    let carried = here().map(|(_, trail)| trail.len()).sum::<usize>() as f32 / calm.requests() as f32;
    let came_earlier =
        |member: &&Member<'_>| member.record.first_seen < period.calm_until || calm.requests_of(member.client) > 0;
    let load: f32 = everyone.iter().filter(came_earlier).map(|member| member.rate).sum();
    let are_most = here().count() as f32 >= tuning.client_share * calm.trails.len() as f32;
    if carried >= tuning.calm_share
        && load >= tuning.rise_times * period.usual
        && (are_most || load >= tuning.excess_share * period.excess())
    {
        Addresses::OfProxies
    } else {
        Addresses::OfClients
    }
}

fn without_calm(everyone: &[Member<'_>], traffic: &Traffic, period: &Period, tuning: &tuning::Addresses) -> Addresses {
    let busy = busiest(everyone);
    let Some(typical) = busy.first().map(|member| member.record.requests) else { return Addresses::Unknown };
    let sent_since =
        |time| busy.iter().map(|member| member.record.requests_since(time)).sum::<f32>() / busy.len() as f32;
    let is_bystander = |member: &&Member<'_>| {
        member.record.requests <= (typical / 2).max(2)
            && member.log_odds < 0.0
            // A monitor or a scanner that finds the server behind a CDN asks for one thing.
            && member.events.iter().any(|event| event.target != member.events[0].target)
            && sent_since(member.record.last_seen + 1) >= tuning.silent_for_requests
    };
    let has_passed = |member: &&Member<'_>| member.record.requests <= PASSING_REQUESTS.min(typical / 10);
    let many_pass = everyone.iter().filter(has_passed).map(|member| member.rate).sum::<f32>()
        >= tuning.passing_share * rate(everyone);
    let has_waited = period.seconds.end.saturating_sub(period.calm_until) >= tuning.patience_s;
    // If nothing in the log could be a visitor's, a ban shuts nobody out.
    let has_no_visitors = || (has_waited && is_of_one_kind(everyone, traffic)) || each_has_one_agent(traffic);
    let has_bystanders = everyone.iter().filter(is_bystander).nth(tuning.bystanders.saturating_sub(1)).is_some();
    if (has_bystanders && !carry_some_visitors(traffic, typical, tuning)) || many_pass || has_no_visitors() {
        Addresses::OfClients
    } else if has_waited && typical >= tuning.patience_requests {
        Addresses::OfProxies
    } else {
        Addresses::Unknown
    }
}

/// The address that sent the median request, and a few that are a little busier.
fn busiest<'a>(everyone: &'a [Member<'a>]) -> Vec<&'a Member<'a>> {
    let mut members: Vec<&Member<'_>> = everyone.iter().collect();
    members.sort_by_key(|member| member.record.requests);
    let (mut below, half) = (0.0, rate(everyone) / 2.0);
    let is_lighter = |member: &&Member<'_>| {
        below += member.rate;
        below < half
    };
    members.into_iter().skip_while(is_lighter).take(BUSY_ADDRESSES).collect()
}

/// Whether the busy addresses send a trickle of the assets, under several agents each. That is how a CDN's
/// visitors show among a flood, even if a few others reach the server directly.
fn carry_some_visitors(traffic: &Traffic, typical: u32, tuning: &tuning::Addresses) -> bool {
    let is_busy =
        |sample: &&Sample| traffic.roster.records.get(&sample.client).is_some_and(|one| one.requests > typical / 2);
    let busy: Vec<&Sample> = traffic.samples.recent.iter().filter(is_busy).collect();
    let parts = busy.iter().filter(|sample| sample.event.is_asset()).count();
    let addresses: AHashSet<_> = busy.iter().map(|sample| &sample.client).collect();
    let agents: AHashSet<_> = busy.iter().map(|sample| (&sample.client, sample.text.get(Trait::Agent))).collect();
    parts >= TRICKLE_PARTS
        && (parts as f32) < tuning.trickle_share * busy.len() as f32
        && agents.len() > addresses.len()
}

/// A fast flood pushes a few visitors' requests out of a proxy's short trail, so the sampled requests count too.
fn is_of_one_kind(everyone: &[Member<'_>], traffic: &Traffic) -> bool {
    let sampled = traffic.samples.recent.iter().map(|sample| &sample.event);
    let mut kinds = everyone.iter().flat_map(|member| member.events).chain(sampled).map(|event| event.neighbourhood());
    kinds.next().is_some_and(|first| kinds.all(|kind| kind == first))
}

/// Whether the log has several user agents, and yet next to no address has two. A proxy mixes its clients'
/// agents, and no bot can keep a visitor's off it. One home with two browsers does not make all the others proxies.
fn each_has_one_agent(traffic: &Traffic) -> bool {
    // For each address, its one agent if it has only one, and its samples.
    let mut addresses = AHashMap::<_, (Option<&[u8]>, u32)>::new();
    for sample in &traffic.samples.recent {
        let agent = Some(sample.text.get(Trait::Agent));
        let (only, samples) = addresses.entry(&sample.client).or_insert((agent, 0));
        (*only, *samples) = (only.filter(|_| *only == agent), *samples + 1);
    }
    let mut by_agent = AHashMap::<_, u32>::new();
    addresses.values().for_each(|&(agent, samples)| *by_agent.entry(agent).or_default() += samples);
    let mixed = by_agent.remove(&None).unwrap_or(0);
    // A flood with one agent leaves most proxies with one too, so the commonest counts for nothing.
    let unmixed = by_agent.values().sum::<u32>() - by_agent.values().max().unwrap_or(&0);
    traffic.samples.recent.len() - addresses.len() >= AGENT_REPEATS && unmixed > UNMIXED_TIMES * mixed
}
