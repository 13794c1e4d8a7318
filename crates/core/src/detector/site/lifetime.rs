//! Opens an incident when the load rises, follows it, and ends it.

use std::collections::BTreeMap;

use crate::detector::incident::{Context, OpenIncident};
use crate::detector::policy::Action;
use crate::detector::surge::Surge;
use crate::detector::terms::Verdict;

/// The window moves on in steps of this many seconds, since each step visits every client.
pub const SWEEP_S: u32 = 60;

/// Takes the requests, by host, of the slot that has just ended.
pub fn follow_load(incident: &mut Option<OpenIncident>, counts: &BTreeMap<u8, u32>, site: &mut Context<'_>) {
    let (now, tuning) = (site.now, &site.tuning.surge);
    let jump = incident.as_ref().and_then(|open| jump_in_a_crowd(open, site));
    if let Some(outgrown) = incident.take_if(|_| jump.is_some()) {
        outgrown.close(now, site);
    }
    match (incident.as_mut(), jump.or_else(|| site.load.surge(now, tuning))) {
        (Some(open), surge) => {
            surge.into_iter().for_each(|surge| open.widen(surge, site));
            open.episode.follow(counts, site.load, now, tuning);
        }
        (None, Some(surge)) => incident.insert(OpenIncident::presume(surge, true, site)).open(site),
        (None, None) => {}
    }
}

/// A new surge on top of an incident that has earned no measure.
fn jump_in_a_crowd(incident: &OpenIncident, site: &Context<'_>) -> Option<Surge> {
    let OpenIncident { belief, episode, bans, .. } = incident;
    let is_harmless = belief.overall().is_none_or(|all| all.action == Action::Nothing || all.verdict == Verdict::Crowd);
    let is_grown = site.now >= episode.noticed + site.tuning.surge.crowd_grows_s && bans.botnets.is_empty();
    (is_harmless && is_grown).then(|| site.load.jump(&episode.surge, site.now, &site.tuning.surge))?
}

pub fn end_if_over(incident: &mut Option<OpenIncident>, site: &mut Context<'_>) {
    let Some(OpenIncident { episode, belief, bans, .. }) = incident else { return };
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
        return;
    }
    let taint = episode.surge.taint();
    for history in site.load.tainted(&taint.scope) {
        if settled.is_some() {
            history.accepted = history.accepted.max(history.rate(episode.surge.scale.max(1), episode.last_high));
        }
        history.forget_recent(now);
    }
    site.traffic.samples.recent.retain(|sample| !taint.covers(sample.event.time, sample.event.host));
    incident.take().into_iter().for_each(|over| over.close(end, site));
}
