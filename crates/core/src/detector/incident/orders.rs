//! Stage 5. Works out which clients and which patterns the policy's measures mean. It changes nothing.

use ahash::{AHashMap, AHashSet};
use rayon::prelude::*;

use super::OpenIncident;
use super::senders::Share;
use crate::Client;
use crate::detector::cohort::contrast::Counted;
use crate::detector::cohort::dictionary::{Score, Search};
use crate::detector::cohort::suspects::SuspectTest;
use crate::detector::cohort::{Cohort, Sorter, pace};
use crate::detector::policy::{BanCause, Measure, senders};
use crate::detector::rules::{self, Choice, Owners, RuleSamples};
use crate::detector::terms::{CohortKind, Collateral, Sign};
use crate::detector::traffic::{ClientRecord, SLOT_S, Sample, Traffic};
use crate::request::Trait;

/// A client that was no suspect is tested again if it sent anything up to this many seconds before the last look.
const RETEST_S: u32 = 30;
/// The cohorts' shares of the load are worked out again for this many seconds, in which a client may change cohort.
const RESHARE_S: u32 = 120;
/// Suspicions wait in memory until they are taken. Beyond this many, the rest are left to later looks.
const MAX_SUSPECTS_AT_ONCE: usize = 250_000;
/// Rules that an incident has, besides those of its scrapers, and that one look adds. More would not be read.
const MAX_RULES: usize = 8;
const RULES_AT_ONCE: usize = 4;

/// Whom and what to hold. Clients are given by their place in the roster, in order.
#[derive(Default)]
pub struct Orders {
    /// The groups to ban, and their sure members.
    pub groups: Vec<usize>,
    pub scripted: Vec<(usize, Score)>,
    /// Each with its evidence.
    pub too_fast: Vec<(usize, f32)>,
    pub suspects: Vec<(usize, f32)>,
    pub calm_suspected: Option<Collateral>,
    pub rules: Vec<Choice>,
    /// Rules in force that the excess still matches.
    pub needed_rules: Vec<u32>,
}

/// What the measures of one look are applied to.
pub struct OrderContext<'a> {
    pub incident: &'a OpenIncident,
    pub traffic: &'a Traffic,
    pub search: Option<&'a Search>,
    pub cohorts: &'a [Cohort<'a>],
    pub sorter: &'a Sorter,
    pub distress: f64,
    pub owners: Option<&'a Owners>,
    pub now: u32,
}

/// A sampled request, with its client's cohort and whether that client is held.
struct Sorted<'a> {
    sample: &'a Sample,
    kind: Option<CohortKind>,
    is_held: bool,
}

impl Orders {
    /// The bans and suspects among the clients that follow a script.
    pub fn for_scripts(measures: &[Measure], search: Option<&Search>, traffic: &Traffic) -> Self {
        let (mut groups, mut wanted) = (Vec::new(), Vec::new());
        for measure in measures {
            match *measure {
                Measure::Ban(BanCause::Script { group }) => groups.push(group),
                Measure::SuspectScript { group } => wanted.push(group),
                _ => {}
            }
        }
        wanted.extend(&groups);
        let members = search.filter(|_| !wanted.is_empty()).map(|search| search.sure_members(&traffic.roster, &wanted));
        let (scripted, suspects): (Vec<_>, Vec<_>) =
            members.unwrap_or_default().into_iter().partition(|(_, score)| groups.contains(&score.dictionary));
        let suspects = suspects.into_iter().map(|(index, score)| (index, score.evidence)).collect();
        Self { groups, scripted, suspects, ..Self::default() }
    }
}

impl<'a> OrderContext<'a> {
    /// Also gives the sampled requests of the latest whole slots, each with its cohort.
    pub fn orders(&self, measures: &[Measure]) -> (Orders, Vec<Share>) {
        let mut orders = Orders::for_scripts(measures, self.search, self.traffic);
        orders
            .suspects
            .retain(|&(index, _)| self.traffic.roster.at(index).is_some_and(|(one, _)| self.may_suspect(one)));
        for measure in measures {
            match *measure {
                Measure::Ban(BanCause::Pace) => orders.too_fast = self.too_fast(),
                Measure::SuspectCohort { place } => self.add_suspects(&self.cohorts[place], &mut orders),
                _ => {}
            }
        }
        orders.suspects.sort_by_key(|&(index, _)| index);
        orders.suspects.dedup_by_key(|&mut (index, _)| index);
        let samples = self.sort_samples(&orders);
        orders.suspects.truncate(MAX_SUSPECTS_AT_ONCE);
        for measure in measures {
            if let Measure::Rules { among } = measure {
                self.add_rules(among.as_deref(), &samples, &mut orders);
            }
        }
        // The oldest slot may have lost some of its samples.
        let oldest = samples.first().map_or(0, |one| one.sample.event.time);
        let is_whole = oldest < self.incident.episode.surge.onset + SLOT_S;
        let since = if is_whole { oldest } else { (oldest + 1).next_multiple_of(SLOT_S) };
        // The members of a botnet that has ended are no longer known, so what was shared out to them must stand.
        let OpenIncident { bans, episode, .. } = self.incident;
        let since = if bans.botnets.len() < bans.numbers.len() { since.max(episode.looked) } else { since };
        let share = |&Sorted { sample, kind, .. }: &Sorted<'a>| Share {
            time: sample.event.time,
            requests: sample.text.weight,
            kind,
            agent: sample.text.get(Trait::Agent).into(),
        };
        (orders, samples.iter().map(share).filter(|share| share.time >= since).collect())
    }

    fn may_suspect(&self, client: &Client) -> bool {
        self.incident.holds.may_suspect(client, self.now, &self.sorter.tuning.policy)
    }

    fn too_fast(&self) -> Vec<(usize, f32)> {
        let (period, tuning) = (self.incident.episode.period(), self.sorter.tuning);
        // Evidence is counted in sprints, so that those that a ban needs clear the usual bar.
        let per_sprint = (tuning.script.min_threshold + 2.0) / f32::from(tuning.pace.sprints);
        let records = self.traffic.roster.records.iter().enumerate();
        let fast = records.filter(|(_, (client, record))| {
            record.group.is_none()
                && pace::is_sure_member(
                    client,
                    record,
                    &self.sorter.contrast,
                    &self.incident.calm,
                    &period,
                    &tuning.pace,
                )
        });
        fast.map(|(index, (_, record))| (index, per_sprint * f32::from(record.pace.sprints))).collect()
    }

    fn add_suspects(&self, cohort: &Cohort<'_>, orders: &mut Orders) {
        let (OpenIncident { episode, holds, calm, .. }, roster) = (self.incident, &self.traffic.roster);
        let period = episode.period();
        let test = SuspectTest::new(cohort, self.sorter, &period);
        if cohort.kind == CohortKind::Unusual {
            orders.calm_suspected = Some(test.try_on(calm));
        }
        let since = if holds.suspected == 0 { period.seconds.start } else { episode.looked.saturating_sub(RETEST_S) };
        let suspect = |index: usize| {
            let (client, record) = roster.at(index)?;
            let is_due = record.last_seen >= since && record.group.is_none() && self.may_suspect(client);
            Some((index, is_due.then(|| test.log_odds(&record))??))
        };
        orders.suspects.par_extend((0..roster.places()).into_par_iter().with_min_len(4096).filter_map(suspect));
    }

    fn sort_samples(&self, orders: &Orders) -> Vec<Sorted<'a>> {
        let OpenIncident { episode, belief, bans, holds, .. } = self.incident;
        let (period, has) = (episode.period(), |kind| belief.cohorts.contains_key(&kind));
        let sort = |index: usize, client: &Client, record: &ClientRecord| {
            let is_in = |all: &[(usize, f32)]| all.binary_search_by_key(&index, |&(index, _)| index).is_ok();
            let is_scripted = orders.scripted.binary_search_by_key(&index, |&(index, _)| index).is_ok();
            let is_new = is_scripted || is_in(&orders.suspects) || is_in(&orders.too_fast);
            let is_held = is_new || record.group.is_some() || holds.is_suspect(client, self.now);
            let kind = match bans.botnet(record.group).map(|botnet| botnet.sign) {
                Some(Sign::Pace) => CohortKind::Fast,
                Some(Sign::Suspected) if pace::is_fast(record, &self.sorter.tuning.pace) => CohortKind::Fast,
                Some(Sign::Suspected) => CohortKind::Unusual,
                Some(_) => CohortKind::Scripted,
                None if is_scripted => CohortKind::Scripted,
                None => {
                    let events = record.events_since(period.calm_until);
                    self.sorter.kind(record, events.len(), self.sorter.contrast.log_odds(events, Counted::InPresent))
                }
            };
            // A script's unbanned members are known only as unusual clients, or as suspects.
            let is_of_script = (is_held || kind == CohortKind::Unusual) && !has(kind) && has(CohortKind::Scripted);
            (if is_of_script { CohortKind::Scripted } else { kind }, is_held)
        };
        let since = period.seconds.start.min(episode.looked.saturating_sub(RESHARE_S)).max(episode.surge.onset);
        let samples =
            self.traffic.samples.recent.iter().filter(|sample| (since..self.now).contains(&sample.event.time));
        let mut known = AHashMap::new();
        let sorted = samples.map(|sample| {
            let found = self.traffic.roster.find(&sample.client).filter(|_| period.scope.contains(sample.event.host));
            let sorted =
                found.map(|(index, one)| *known.entry(index).or_insert_with(|| sort(index, &sample.client, &one)));
            Sorted { sample, kind: sorted.map(|(kind, _)| kind), is_held: sorted.is_some_and(|(_, is_held)| is_held) }
        });
        sorted.collect()
    }

    fn add_rules(&self, among: Option<&[CohortKind]>, samples: &[Sorted<'_>], orders: &mut Orders) {
        let OpenIncident { episode, holds, scrapers, .. } = self.incident;
        let (period, tuning) = (episode.period(), self.sorter.tuning);
        let latest =
            || samples.iter().filter(|one| one.kind.is_some() && period.seconds.contains(&one.sample.event.time));
        let is_wanted =
            |one: &&Sorted<'_>| among.is_none_or(|kinds| one.kind.is_some_and(|kind| kinds.contains(&kind)));
        let mut unheld: Vec<&Sample> =
            latest().filter(|one| !one.is_held).filter(is_wanted).map(|one| one.sample).collect();
        let calm = self.traffic.samples.all().filter(|sample| sample.event.time < period.calm_until);
        let calm: Vec<&Sample> = calm.filter(|_| !self.incident.calm.is_empty()).collect();

        let mut budget = senders::budget(tuning.rules.calm_share, self.distress, tuning);
        for rule in holds.rules.iter().chain(scrapers.iter().map(|scraper| &scraper.rule)) {
            let Ok(matcher) = rule.selector().compile() else { continue };
            let matched = unheld.extract_if(.., |sample| rules::matches(&matcher, sample)).count();
            orders.needed_rules.extend((matched > 0).then_some(rule.id));
            budget -= rule.calm_share;
        }
        let requests = |sample: &Sample| f64::from(sample.text.weight);
        let all: f64 = latest().map(|one| requests(one.sample)).sum();
        let total = all * f64::from(period.excess() / period.rate.max(f32::EPSILON));
        let addresses = unheld.iter().map(|sample| &sample.client).collect::<AHashSet<_>>().len();
        let wanted: Vec<_> = unheld.into_iter().map(|sample| (sample, requests(sample))).collect();
        let is_worthwhile =
            wanted.iter().map(|(_, requests)| requests).sum::<f64>() >= tuning.rules.unheld_share * total;
        if is_worthwhile && budget > 0.0 && (among.is_none() || addresses >= tuning.rules.min_addresses) {
            let material = RuleSamples {
                wanted,
                total,
                spared: calm,
                fewest_spared: tuning.rules.fewest_spared,
                budget,
                may_name_networks: among.is_some(),
                owners: self.owners,
            };
            let room = MAX_RULES.saturating_sub(holds.rules.len()).min(RULES_AT_ONCE);
            orders.rules = rules::choose(&material, room, tuning.rules.min_coverage, &tuning.rules);
        }
    }
}
