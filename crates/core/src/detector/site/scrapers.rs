//! Follows the known scrapers, and gives each new one an incident.

use std::ops::Range;

use super::{Site, lifetime};
use crate::detector::accounts::{Found, Inputs};
use crate::detector::incident::scrapers::Scraper;
use crate::detector::incident::{OpenIncident, holds};
use crate::detector::policy::senders::{self, SenderMeasure};
use crate::detector::report::Rule;
use crate::detector::rules;
use crate::detector::terms::{Verdict, When};
use crate::detector::traffic::{SLOT_S, Sample, Traffic};

/// Each costs every request a test.
const MAX_SCRAPERS: usize = 8;
/// The accounts learn who has been banned or suspected once in this many seconds.
const NOTE_HELD_S: u32 = 30;

/// Takes the slot that ends at `now`, which may be the last of the log.
pub fn follow(site: &mut Site, now: u32, is_last: bool) {
    let Site { traffic, incidents, accountant, .. } = site;
    let is_a_scrapers =
        |sample: &Sample| incidents.iter_mut().flat_map(|one| &mut one.scrapers).any(|one| one.count(sample));
    accountant.note_samples(traffic, if is_last { now } else { now.saturating_sub(SLOT_S) }, is_a_scrapers);

    if is_last || now.is_multiple_of(NOTE_HELD_S) {
        note_held(site, now);
    }
    // Those that one search finds have come at the same time, and are one episode.
    let mut opened = None;
    for New { place, mut scraper, choice, when, is_most_of_the_load } in find(site, now) {
        let (incidents, mut context) = site.split(now);
        let place = place.or(opened).unwrap_or_else(|| {
            incidents.push(OpenIncident::of_scraper(&scraper, &mut context));
            *opened.insert(incidents.len() - 1)
        });
        let incident = &mut incidents[place];
        if incident.is_only_strain() {
            incident.episode.surge.onset = scraper.onset;
        }
        if incident.episode.looked == 0 || incident.belief.verdict == Verdict::Crowd {
            (incident.episode.looked, incident.belief.verdict) = (now, Verdict::Doubt);
            incident.announce(now, false, context.ledger);
        }
        incident.belief.has_scrapers = true;
        // With no usual load to compare with, only the scraper itself can show when it is over.
        if is_most_of_the_load && incident.episode.surge.usual.is_none() && incident.bans.numbers.is_empty() {
            incident.episode.is_over = true;
        }
        scraper.rule = Rule { when, is_for_scraper: true, ..holds::new_rule(choice, incident.id, &mut context) };
        incident.scrapers.push(scraper);
    }
    let (incidents, mut context) = site.split(now);
    for incident in incidents {
        incident.scrapers.iter_mut().for_each(|scraper| scraper.begin_slot(&incident.episode, &mut context));
    }
}

fn note_held(Site { traffic, incidents, accountant, .. }: &mut Site, now: u32) {
    let Traffic { samples, roster, .. } = traffic;
    for OpenIncident { id, episode, belief, bans, holds, .. } in lifetime::surging(incidents) {
        if bans.count + holds.suspected == 0 && belief.verdict != Verdict::Crowd {
            continue;
        }
        accountant.revise(samples, episode.surge.calm_until(), |client, context| {
            context.is_banned |= bans.count > 0 && roster.get(client).is_some_and(|record| record.group.is_some());
            context.suspected_in.take_if(|incident| incident == id && belief.verdict == Verdict::Crowd);
            context.suspected_in = context.suspected_in.or(holds.is_suspect(client, now).then_some(*id));
        });
    }
}

/// A scraper that has just been found, with its rule.
struct New {
    /// That of the incident that it came with, if any.
    place: Option<usize>,
    scraper: Scraper,
    choice: rules::Choice,
    when: When,
    is_most_of_the_load: bool,
}

/// Has the policy decide on each sender that the accounts find.
fn find(site: &mut Site, now: u32) -> Vec<New> {
    let Site { traffic, incidents, accountant, load, owners, tuning, .. } = site;
    let in_force: Vec<_> = incidents
        .iter()
        .flat_map(|one| &one.scrapers)
        .filter(|one| !one.is_pardoned)
        .filter_map(|one| Some((one.matcher()?, one.rule.calm_share)))
        .collect();
    if in_force.len() >= MAX_SCRAPERS {
        return Vec::new();
    }
    let is_held = |client: &_| {
        let is_banned = || traffic.roster.get(client).is_some_and(|record| record.group.is_some());
        incidents.iter().any(|one| one.holds.is_suspect(client, now) || (one.bans.count > 0 && is_banned()))
    };
    let inputs = Inputs { traffic, load, owners: owners.as_deref(), tuning, now };
    let mut scrapers = Vec::new();
    for mut found in accountant.find_senders(inputs, &in_force, is_held) {
        match senders::decide(&found.findings, load.distress.level, tuning) {
            SenderMeasure::Leave => {}
            SenderMeasure::Wait => accountant.search_again_soon(),
            SenderMeasure::Watch => accountant.watch(now),
            SenderMeasure::Rule(when) => {
                found.has_returned = accountant.remember(&found.choice.selector, &found.sender);
                let during = share_of_requests(&found, found.seconds.clone(), traffic);
                let place = incidents.iter().position(|one| came_with(&found, during, one, traffic));
                let (scraper, is_most_of_the_load) = (Scraper::new(&found), during > 0.5);
                scrapers.push(New { place, scraper, choice: found.choice, when, is_most_of_the_load });
            }
        }
    }
    scrapers
}

/// The share of the requests of those `seconds` that the rule of `found` matches.
fn share_of_requests(found: &Found<'_>, seconds: Range<u32>, traffic: &Traffic) -> f64 {
    let samples: Vec<&Sample> = traffic.samples.all().filter(|sample| seconds.contains(&sample.event.time)).collect();
    rules::share(&samples, |_, sample| rules::matches(&found.choice.matcher, sample))
}

/// `during` is its share of the requests since it came.
fn came_with(found: &Found<'_>, during: f64, incident: &OpenIncident, traffic: &Traffic) -> bool {
    let OpenIncident { episode, belief, .. } = incident;
    let is_there = rules::share(&found.samples, |_, sample| episode.surge.scope.contains(sample.event.host)) > 0.5;
    let is_its_surge = !episode.is_over
        && is_there
        && found.seconds.start < episode.last_busy().0
        && 2.0 * share_of_requests(found, 0..episode.surge.calm_until(), traffic) < during;
    // A scraper beside a crowd is another matter, but one that sends most of the load was never a crowd.
    let is_to_blame = belief.verdict > Verdict::Crowd || during > 0.5;
    // What one rule has missed of a scraper shows soon after it.
    let is_the_rest = incident.scrapers.iter().any(|first| found.seconds.start <= first.noticed);
    !belief.is_overruled && ((is_its_surge && is_to_blame) || is_the_rest || incident.is_only_strain())
}
