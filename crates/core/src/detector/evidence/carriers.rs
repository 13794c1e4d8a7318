//! Whether the log shows clients at all, or only the proxies that they come through.
//!
//! To ban a CDN's addresses takes the site down. With a calm past they are known by having carried
//! it. Without one, only a visitor who is seen to come and go on an address of its own rules them out.

use crate::detector::cohort::{Calm, Member, Period, rate};
use crate::detector::traffic::Roster;

/// Proxies carried this share of the calm requests, and now carry this many times the usual load.
const CALM_SHARE: f32 = 0.5;
const RISE: f32 = 2.0;
/// They are also this share of the calm clients, or send this share of the excess.
const CLIENT_SHARE: f32 = 0.5;
const EXCESS_SHARE: f32 = 0.25;
/// A bystander was silent while the typical busy address sent this many requests, which no proxy is.
const SILENT_FOR_REQUESTS: f32 = 10.0;
/// This many bystanders show that visitors have addresses of their own.
const BYSTANDERS: usize = 2;
/// If there are none after this many seconds, and this many requests from the typical address, there is nobody else.
const PATIENCE_S: u32 = 90;
const PATIENCE_REQUESTS: f32 = 30.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sight {
    /// Visitors have addresses of their own.
    Clients,
    /// The addresses that send the excess carry the visitors too.
    Proxies,
    /// It is too early to tell.
    Unknown,
}

pub fn sight(everyone: &[Member<'_>], calm: &Calm, roster: &Roster, period: &Period) -> Sight {
    if calm.is_empty() { without_calm(everyone, period) } else { with_calm(everyone, calm, roster, period) }
}

fn with_calm(everyone: &[Member<'_>], calm: &Calm, roster: &Roster, period: &Period) -> Sight {
    let is_here = |client| roster.records.get(client).is_some_and(|record| period.includes(record));
    let here = || calm.trails.iter().filter(|(client, _)| is_here(client));
    let carried = here().map(|(_, trail)| trail.len()).sum::<usize>() as f32 / calm.requests() as f32;
    let came_earlier =
        |member: &&Member<'_>| member.record.first_seen < period.calm_until || calm.requests_of(member.client) > 0;
    let load: f32 = everyone.iter().filter(came_earlier).map(|member| member.rate).sum();
    let are_most = here().count() as f32 >= CLIENT_SHARE * calm.trails.len() as f32;
    if carried >= CALM_SHARE && load >= RISE * period.usual && (are_most || load >= EXCESS_SHARE * period.excess()) {
        Sight::Proxies
    } else {
        Sight::Clients
    }
}

fn without_calm(everyone: &[Member<'_>], period: &Period) -> Sight {
    // The address that sent the median request.
    let mut by_pace: Vec<&Member<'_>> = everyone.iter().collect();
    by_pace.sort_by_key(|member| member.record.requests);
    let (mut below, half) = (0.0, rate(everyone) / 2.0);
    let reaches_half = |member: &&&Member<'_>| {
        below += member.rate;
        below >= half
    };
    let Some(typical) =
        by_pace.iter().position(|member| member.record.requests > 0).and(by_pace.iter().find(reaches_half))
    else {
        return Sight::Unknown;
    };
    let busy: Vec<&&Member<'_>> =
        by_pace.iter().filter(|member| member.record.requests >= typical.record.requests).take(32).collect();
    let sent_since =
        |time| busy.iter().map(|member| member.record.requests_since(time)).sum::<f32>() / busy.len() as f32;
    let is_bystander = |member: &&Member<'_>| {
        4 * member.record.requests <= typical.record.requests.max(4) * 2
            && member.likeness < 0.0
            && sent_since(member.record.last_seen + 1) >= SILENT_FOR_REQUESTS
    };
    let waited = period.seconds.end.saturating_sub(period.calm_until) >= PATIENCE_S;
    let first = everyone.iter().find_map(|member| member.events.first());
    let is_of_one_kind = everyone
        .iter()
        .flat_map(|member| member.events)
        .all(|event| Some(event.neighbourhood()) == first.map(|first| first.neighbourhood()));
    if everyone.iter().filter(is_bystander).nth(BYSTANDERS - 1).is_some() {
        Sight::Clients
    } else if waited && is_of_one_kind {
        // Nothing in the log could be a visitor's, so a ban shuts nobody out.
        Sight::Clients
    } else if waited && typical.record.requests as f32 >= PATIENCE_REQUESTS {
        Sight::Proxies
    } else {
        Sight::Unknown
    }
}
