//! When to look. A look costs more than reading, so it is left out while little could come of it.

use crate::detector::cohort::Addresses;
use crate::detector::cohort::dictionary::{ROUTINE_CLIENTS, SIGNS, Search};
use crate::detector::incident::{Context, OpenIncident};
use crate::detector::surge::Surge;
use crate::detector::terms::Sign;
use crate::detector::traffic::{SLOT_S, Scope, Traffic};
use crate::detector::tuning::Tuning;

/// An incident's cohorts are looked at after this many requests, or after this many seconds with any.
const LOOK_REQUESTS: u64 = 100;
const LOOK_S: u32 = 60;
/// Once bans are under way, the cohorts are looked at only once in this many seconds. So is everything
/// else, when the banned send this share of the excess.
const ROUTINE_S: u32 = 30;
const MOSTLY_BANNED: f32 = 0.9;
/// When that has lasted, once in this many will do.
const SETTLED_ROUTINE_S: u32 = 60;
/// While a large botnet is being banned, once in this many will do, unless a slot has this many requests.
const LARGE_ROUTINE_S: u32 = 20;
const OVERWHELMING_REQUESTS: u32 = 500_000;
/// A busy log's start is looked at in every slot for this many seconds, and then as a routine.
const COLD_KEEN_S: u32 = 120;

/// `requests` are those of the slot that ends at `now`, which may be the last of the log.
pub fn is_time_to_look(
    incident: &OpenIncident,
    traffic: &Traffic,
    requests: u32,
    now: u32,
    is_last: bool,
    tuning: &Tuning,
) -> bool {
    let is_large = traffic.roster.len() > ROUTINE_CLIENTS && requests < OVERWHELMING_REQUESTS;
    let is_settled = incident.bans.botnets.iter().all(|botnet| now >= botnet.first_ban + tuning.script.settled_s);
    let seconds = match is_mostly_banned(incident, requests, now) {
        true if is_settled => SETTLED_ROUTINE_S,
        true => ROUTINE_S,
        false if is_large && follows_a_script(incident) => LARGE_ROUTINE_S,
        false => SLOT_S,
    };
    !incident.belief.is_overruled && (is_last || now.is_multiple_of(seconds))
}

pub fn follows_a_script(incident: &OpenIncident) -> bool {
    incident.bans.botnets.iter().any(|botnet| SIGNS.contains(&botnet.sign))
}

/// Whether banned clients sent nearly all of the excess of the last slot, so that there is little left to find.
fn is_mostly_banned(OpenIncident { bans, episode, .. }: &OpenIncident, requests: u32, now: u32) -> bool {
    let slot = now.saturating_sub(SLOT_S);
    let banned: u64 = bans.botnets.iter().map(|botnet| botnet.after_ban.between(slot, slot)).sum();
    let excess = requests as f32 - episode.surge.usual.unwrap_or(0.0) * SLOT_S as f32;
    banned as f32 >= MOSTLY_BANNED * excess.max(requests as f32 / 2.0)
}

pub fn are_cohorts_due(OpenIncident { episode, .. }: &OpenIncident, now: u32) -> bool {
    episode.looked == 0 || episode.unlooked >= LOOK_REQUESTS || now.abs_diff(episode.looked) >= LOOK_S
}

/// Whether `search` has found only botnets that are proved already, and the cohorts were looked at of late.
pub fn is_routine(incident: &OpenIncident, search: &Search, groups: &[usize], now: u32) -> bool {
    let are_known = search.among(groups).all(|(_, group)| group.botnet.is_some() && group.sign != Sign::Replay);
    are_known && incident.belief.addresses == Addresses::OfClients && now.abs_diff(incident.episode.looked) < ROUTINE_S
}

/// What is worth a look when the load shows no surge: a script's arrival, or the start of a busy log.
pub fn presumed_surge(search: Option<&Search>, open: &[OpenIncident], site: &Context<'_>) -> Option<Surge> {
    let (began, now, tuning) = (site.traffic.began?, site.now, &site.tuning.surge);
    let arrival = search.and_then(|search| search.botnets().map(|(_, group)| group.earliest_arrival).min());
    let is_explained = open.iter().any(|incident| !incident.scrapers.is_empty());
    let is_cold =
        !is_explained && now < began + tuning.cold_start_s && site.load.whole.rate(0, now) >= tuning.cold_start_rate;
    let is_due = arrival.is_some() || now <= began + COLD_KEEN_S || now.is_multiple_of(ROUTINE_S);
    let onset = if is_cold && is_due { began } else { arrival?.max(began) };
    Some(Surge::new(Scope::Whole, onset, site.load.whole.usual_before(onset), 0))
}
