//! Follows the known scrapers, and gives each new one an incident.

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
    for (place, mut scraper, choice, when) in find(site, now) {
        let (incidents, mut context) = site.split(now);
        let place = place.unwrap_or_else(|| {
            incidents.push(OpenIncident::of_scraper(&scraper, &mut context));
            incidents.len() - 1
        });
        let incident = &mut incidents[place];
        if incident.episode.looked == 0 {
            incident.episode.looked = now;
            incident.announce(now, false, context.ledger);
        }
        incident.belief.has_scrapers = true;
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

/// Has the policy decide on each sender that the accounts find. Returns the new scrapers, each with the place of the
/// incident that it came with, if any, and with its rule.
fn find(site: &mut Site, now: u32) -> Vec<(Option<usize>, Scraper, rules::Choice, When)> {
    let Site { traffic, incidents, accountant, load, owners, tuning, .. } = site;
    let in_force: Vec<_> = incidents
        .iter()
        .flat_map(|one| &one.scrapers)
        .filter_map(|one| Some((one.matcher()?, one.rule.calm_share)))
        .collect();
    if in_force.len() >= MAX_SCRAPERS {
        return Vec::new();
    }
    let is_held = |client: &_| {
        let is_banned = || traffic.roster.get(client).is_some_and(|record| record.group.is_some());
        incidents.iter().any(|one| one.holds.is_suspect(client, now) || (one.bans.count > 0 && is_banned()))
    };
    let inputs = Inputs { traffic, distress: &load.distress, owners: owners.as_deref(), tuning, now };
    let mut scrapers = Vec::new();
    for mut found in accountant.find_senders(inputs, &in_force, is_held) {
        match senders::decide(&found.findings, load.distress.level, tuning) {
            SenderMeasure::Leave => {}
            SenderMeasure::Wait => accountant.search_again_soon(),
            SenderMeasure::Rule(when) => {
                found.has_returned = accountant.remember(&found.choice.selector, &found.sender);
                let place = incidents.iter().position(|one| came_with(&found, one, traffic));
                scrapers.push((place, Scraper::new(&found), found.choice, when));
            }
        }
    }
    scrapers
}

fn came_with(found: &Found<'_>, incident: &OpenIncident, traffic: &Traffic) -> bool {
    let surge = &incident.episode.surge;
    let earlier: Vec<&Sample> = traffic.samples.all().filter(|sample| sample.event.time < surge.calm_until()).collect();
    let during: Vec<&Sample> =
        traffic.samples.all().filter(|sample| found.seconds.contains(&sample.event.time)).collect();
    let share = |samples| rules::share(samples, |_, sample| rules::matches(&found.choice.matcher, sample));
    let is_there = rules::share(&found.samples, |_, sample| surge.scope.contains(sample.event.host)) > 0.5;
    let is_its_surge = !incident.episode.is_over && is_there && 2.0 * share(&earlier) < share(&during);
    // What one rule has missed of a scraper shows soon after it.
    let is_the_rest = incident.scrapers.iter().any(|first| found.seconds.start <= first.noticed);
    (is_its_surge && incident.belief.verdict > Verdict::Crowd) || is_the_rest
}
