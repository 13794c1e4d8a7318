//! Opens an incident when the load of a host or of the whole log rises, follows it, and ends it.

use std::collections::BTreeMap;

use crate::detector::cohort::Calm;
use crate::detector::incident::scrapers::Scraper;
use crate::detector::incident::{Context, OpenIncident};
use crate::detector::policy::Action;
use crate::detector::surge::Surge;
use crate::detector::terms::Verdict;
use crate::detector::traffic::{Event, SLOT_S, Scope, Taint};

/// The window moves on in steps of this many seconds, since each step visits every client.
pub const SWEEP_S: u32 = 60;

/// Past this many surges at once, a further host joins the latest.
const MAX_SURGES: usize = 8;
/// Hosts whose load rises within this many seconds are hit by one flood.
const SAME_FLOOD_S: u32 = 60;

/// The incidents whose surge has not ended. No host is in two of them.
pub fn surging(incidents: &[OpenIncident]) -> impl Iterator<Item = &OpenIncident> + Clone {
    incidents.iter().filter(|incident| !incident.episode.is_over)
}

pub fn taints(incidents: &[OpenIncident]) -> Vec<Taint> {
    surging(incidents).map(|incident| incident.episode.surge.taint()).collect()
}

/// Takes the requests, by host, of the slot that has just ended.
pub fn follow_load(incidents: &mut Vec<OpenIncident>, counts: &BTreeMap<u8, u32>, site: &mut Context<'_>) {
    let (now, tuning) = (site.now, &site.tuning.surge);
    let mut whole = site.load.whole_surge(&taints(incidents), now, tuning);
    let (mut jumps, mut successors) = (Vec::new(), Vec::new());
    for incident in incidents.iter_mut().filter(|incident| !incident.episode.is_over) {
        if let Some(jump) = jump_in_a_crowd(incident, site) {
            incident.episode.is_over = true;
            jumps.push(jump);
            continue;
        }
        let scope = &incident.episode.surge.scope;
        let surge = whole.take_if(|_| *scope == Scope::Whole).or_else(|| site.load.hosts_surge(scope, now, tuning));
        match surge {
            Some(surge) if is_rising_now(&surge, counts, site) && incident.episode.has_given_way(site) => {
                successors.push(give_way(incident, surge, site));
                continue;
            }
            Some(surge) => incident.widen(surge, site),
            None => {}
        }
        incident.episode.follow(counts, site);
    }
    close_finished(incidents, now, site);
    for (surge, calm) in successors {
        open(incidents, surge, site).calm = calm;
    }
    if jumps.is_empty() && (whole.is_some() || !site.load.hosts.is_empty()) {
        let free = Scope::outside(surging(incidents).map(|incident| &incident.episode.surge.scope));
        match whole.or_else(|| site.load.hosts_surge(&free, now, tuning)) {
            Some(surge) if site.load.is_small_burst(&site.traffic.samples, surge.onset, now, site.tuning) => {}
            Some(surge) => take_in(incidents, site.load.as_grown_from_a_burst(surge, &site.tuning.burst), site),
            None => {}
        }
    }
    jumps.into_iter().for_each(|jump| _ = open(incidents, jump, site));
}

/// Whether the last slot alone shows `surge`, which one that has just stopped does not.
fn is_rising_now(surge: &Surge, counts: &BTreeMap<u8, u32>, site: &Context<'_>) -> bool {
    let in_scope = counts.iter().filter(|(host, _)| surge.scope.contains(**host));
    let (requests, tuning): (f32, _) = (in_scope.map(|(_, &requests)| requests as f32).sum(), &site.tuning.surge);
    let expected = surge.usual.unwrap_or(0.0) * SLOT_S as f32;
    surge.scale == 0 && requests >= (tuning.times * expected).max(expected + tuning.lasting_requests)
}

/// Ends the surge of `incident`, since another load has followed it. Its suspects and rules stay as long as they would have.
/// Returns the `surge` of that load, with the calm from before both.
fn give_way(incident: &mut OpenIncident, surge: Surge, site: &mut Context<'_>) -> (Surge, Calm) {
    let OpenIncident { episode, bans, calm, .. } = incident;
    let (taint, (last_busy, _)) = (episode.surge.taint(), episode.last_busy());
    bans.end_botnets(|_| true, site.traffic, site.ledger);
    let is_of_the_first = |event: Event| taint.covers(event.time, event.host) && event.time < last_busy;
    site.traffic.samples.recent.retain(|sample| !is_of_the_first(sample.event));
    (episode.is_over, episode.open_until) = (true, last_busy + site.tuning.surge.quiet_s);
    (Surge { onset: surge.onset.max(last_busy), tainted_since: Some(taint.since), ..surge }, std::mem::take(calm))
}

/// Opens the incident of `surge`, unless a scraper or a strain that came with it has been seen first.
fn open<'a>(incidents: &'a mut Vec<OpenIncident>, surge: Surge, site: &mut Context<'_>) -> &'a mut OpenIncident {
    let came_with_it = |one: &OpenIncident| {
        let is_its_scraper = |scraper: &Scraper| scraper.onset.abs_diff(surge.onset) <= SAME_FLOOD_S;
        let is_its_strain = one.episode.strain.is_some_and(|strain| strain.last + SLOT_S >= surge.onset);
        (one.episode.is_over && one.episode.surge.usual.is_none() && one.scrapers.iter().any(is_its_scraper))
            || (one.is_only_strain() && is_its_strain)
    };
    if let Some(place) = incidents.iter().position(came_with_it) {
        incidents[place].begin_surge(surge, site);
        return &mut incidents[place];
    }
    let incident = incidents.push_mut(OpenIncident::presume(surge, true, site));
    incident.open(site);
    incident
}

/// Gives a surge on further hosts an incident of its own, unless it may be the same flood as one that is open.
fn take_in(incidents: &mut Vec<OpenIncident>, mut surge: Surge, site: &mut Context<'_>) {
    let is_real =
        matches!(&surge.scope, Scope::Hosts(hosts) if hosts.iter().any(|&host| site.load.is_established(host)));
    let stands_alone = is_real && surging(incidents).count() < MAX_SURGES;
    let is_same = |open: &OpenIncident| !stands_alone || open.episode.surge.onset.abs_diff(surge.onset) <= SAME_FLOOD_S;
    let Some(place) = incidents.iter().rposition(|open| !open.episode.is_over && is_same(open)) else {
        open(incidents, surge, site);
        return;
    };
    if surge.scope == Scope::Whole && surging(incidents).count() > 1 {
        let others = surging(incidents).filter(|other| other.id != incidents[place].id);
        surge.scope = Scope::outside(others.map(|other| &other.episode.surge.scope));
    }
    incidents[place].widen(surge, site);
}

/// Closes the incidents that have no surge, scraper or strain left.
fn close_finished(incidents: &mut Vec<OpenIncident>, at: u32, site: &mut Context<'_>) {
    let is_finished = |one: &mut OpenIncident| {
        // The log's time may have gone back.
        let is_due = !(site.now..site.now + site.tuning.surge.quiet_s).contains(&one.episode.open_until);
        one.episode.is_over && is_due && one.scrapers.iter().all(|scraper| scraper.is_over(site))
    };
    for finished in incidents.extract_if(.., is_finished).collect::<Vec<_>>() {
        finished.close(at, site);
    }
}

/// A new surge on top of an incident that has earned no measure.
fn jump_in_a_crowd(incident: &OpenIncident, site: &Context<'_>) -> Option<Surge> {
    let OpenIncident { belief, episode, bans, holds, scrapers, .. } = incident;
    // When a flood comes back after a pause, its newest addresses are too young to judge, but its holds still show it.
    let holds_nothing = holds.suspected == 0 && holds.rules.is_empty() && scrapers.is_empty();
    let is_harmless = belief
        .overall()
        .is_none_or(|all| (all.action == Action::Nothing && holds_nothing) || all.verdict == Verdict::Crowd);
    let is_grown = site.now >= episode.noticed + site.tuning.surge.crowd_grows_s && bans.botnets.is_empty();
    (is_harmless && is_grown).then(|| site.load.jump(&episode.surge, site.now, &site.tuning.surge))?
}

pub fn end_what_is_over(incidents: &mut Vec<OpenIncident>, site: &mut Context<'_>) {
    let ends = incidents.iter_mut().filter(|incident| !incident.episode.is_over).filter_map(|one| end_surge(one, site));
    let at = ends.max().unwrap_or(site.now);
    close_finished(incidents, at, site);
}

/// Returns when its surge ended, if it has.
fn end_surge(
    OpenIncident { episode, belief, bans, calm, .. }: &mut OpenIncident,
    site: &mut Context<'_>,
) -> Option<u32> {
    let (now, tuning) = (site.now, &site.tuning.surge);
    bans.end_botnets(|botnet| botnet.is_over(now), site.traffic, site.ledger);
    let last_botnet = site.ledger.botnets.last().filter(|botnet| bans.numbers.contains(&botnet.id));
    let last_seen = episode.last_high.max(last_botnet.map_or(0, |botnet| botnet.last_seen as u32));
    let settles_after = match belief.verdict {
        Verdict::Crowd if !episode.has_surged => Some(0),
        Verdict::Crowd => Some(tuning.crowd_settles_s),
        Verdict::Doubt if episode.surge.usual.is_none() => Some(tuning.unknown_settles_s),
        _ => None,
    };
    // The end is dated by the log alone, however the silence was passed.
    let at = |time: u32| time.next_multiple_of(SWEEP_S).max(episode.looked);
    let quiet = at(last_seen + tuning.quiet_s + 1);
    let settled = settles_after.map(|seconds| at(episode.noticed + seconds)).filter(|&time| time < quiet);
    let (end, has_gone_back) = (settled.unwrap_or(quiet), now + SWEEP_S < episode.noticed);
    if !bans.botnets.is_empty() || (now < end && !has_gone_back) {
        return None;
    }
    let taint = episode.surge.taint();
    for history in site.load.tainted(&taint.scope) {
        if settled.is_some() {
            history.accepted = history.accepted.max(history.rate(episode.surge.scale.max(1), episode.last_high));
        }
        history.forget_recent(now);
    }
    site.traffic.samples.recent.retain(|sample| !taint.covers(sample.event.time, sample.event.host));
    (episode.is_over, *calm) = (true, Default::default());
    Some(end)
}
