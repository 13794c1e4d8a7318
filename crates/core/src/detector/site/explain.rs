//! Why one client is or is not held.

use super::Site;
use crate::Client;
use crate::detector::cohort::contrast::Counted;
use crate::detector::cohort::dictionary::Search;
use crate::detector::cohort::{self, Addresses};
use crate::detector::incident::{OpenIncident, weighed};
use crate::detector::report::{Involvement, Standing};
use crate::detector::terms::Spared;

pub fn standing(site: &Site, client: &Client, now: u32) -> Option<Standing> {
    let (index, record) = site.traffic.roster.find(client)?;
    let events = Some(record.window()).filter(|events| record.group.is_none() && !events.is_empty())?;
    let search = site.with_window(now, Search::new);
    let trail = search.trail(index, events);
    let (score, verdict) = search.judge(index, &record, &trail.steps, search.fit.score(&trail));
    let is_proved = search.groups[score.dictionary].as_ref().is_some_and(|group| group.botnet.is_some());
    Some(Standing {
        at: now.into(),
        spared: verdict.err().or((!is_proved).then_some(Spared::CouldBeHonest)),
        evidence: score.evidence,
        threshold: search.threshold(score.dictionary),
        requests: events.len() as u32,
        weighed: weighed(search.weights(score.dictionary, index, events), events, &site.traffic.names),
    })
}

pub fn involvement(site: &Site, client: &Client, now: u32) -> Option<Involvement> {
    let record = &site.traffic.roster.get(client).filter(|record| record.group.is_none())?;
    let fit = |one: &&OpenIncident| (one.holds.is_suspect(client, now), one.episode.period().includes(record));
    let incident = super::lifetime::surging(&site.incidents).max_by_key(fit)?;
    let period = incident.episode.period();
    let sorter = cohort::sort(&site.traffic, &incident.calm, &period, None, site.tuning).sorter;
    let events = record.events_since(period.calm_until);
    let log_odds = sorter.contrast.log_odds(events, Counted::InPresent);
    let kind = sorter.kind(record, events.len(), log_odds);
    Some(Involvement {
        incident: incident.id,
        cohort: (period.includes(record) && incident.belief.cohorts.contains_key(&kind)).then_some(kind),
        is_suspect: incident.holds.is_suspect(client, now),
        came_earlier: record.first_seen < period.calm_until,
        carries_visitors: incident.belief.addresses == Addresses::OfProxies,
        likeness: log_odds,
        threshold: site.tuning.suspects.log_odds,
    })
}
