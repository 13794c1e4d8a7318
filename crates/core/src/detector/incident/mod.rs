//! An incident while it lasts: its load, what is believed of it, who sends it, and what is held.

pub mod bans;
pub mod botnet;
pub mod episode;
pub mod holds;
pub mod ledger;
mod look;
mod orders;
mod portrait;
pub mod scrapers;
pub mod senders;
pub mod spared;

use serde::{Deserialize, Serialize};

use super::Settings;
use super::cohort::Calm;
use super::policy::Belief;
use super::report::{Cohort, Decision, Incident, Revision, Weighed};
use super::rules::Owners;
use super::surge::{Load, Surge};
use super::traffic::{Event, Hosts, Names, Scope, Traffic};
use super::tuning::Tuning;
use bans::Bans;
use episode::Episode;
use holds::Holds;
use ledger::Ledger;
use scrapers::Scraper;
use senders::Senders;

/// A cohort that does not bear on the verdict is reported only if it sent this share of what the heaviest did.
const REPORTED_SHARE: f32 = 0.1;
/// Requests that are shown for a client, and against it.
const WEIGHED: usize = 5;

#[derive(Serialize, Deserialize)]
pub struct OpenIncident {
    /// 0 while it is only presumed.
    pub id: u32,
    pub episode: Episode,
    pub calm: Calm,
    pub belief: Belief,
    pub senders: Senders,
    pub bans: Bans,
    pub holds: Holds,
    #[serde(default)]
    pub scrapers: Vec<Scraper>,
}

/// The rest of the site, as an incident needs it at one moment.
pub struct Context<'a> {
    pub now: u32,
    pub traffic: &'a mut Traffic,
    pub load: &'a mut Load,
    pub ledger: &'a mut Ledger,
    pub owners: Option<&'a Owners>,
    pub settings: &'a Settings,
    pub tuning: &'static Tuning,
}

impl OpenIncident {
    /// What may be an incident. It gets its number when it is opened.
    pub fn presume(surge: Surge, has_surged: bool, site: &Context<'_>) -> Self {
        let calm = if surge.usual.is_some() { Calm::before(&surge.taint(), site.traffic) } else { Calm::default() };
        let (belief, senders, bans, holds, scrapers) = Default::default();
        Self {
            id: 0,
            episode: Episode::new(surge, has_surged, site.load, site.now),
            calm,
            belief,
            senders,
            bans,
            holds,
            scrapers,
        }
    }

    /// The incident of a scraper that came with no surge.
    pub fn of_scraper(scraper: &Scraper, site: &mut Context<'_>) -> Self {
        let surge = Surge { scope: Scope::Whole, onset: scraper.onset, usual: None, scale: 0 };
        let mut incident = Self { id: site.ledger.next_number(), ..Self::presume(surge, false, site) };
        (incident.episode.is_over, incident.episode.requests, incident.episode.peak_rate) = (true, 0, 0.0);
        incident
    }

    /// Its first look announces it.
    pub fn open(&mut self, site: &mut Context<'_>) {
        self.id = site.ledger.next_number();
        self.bans.incident = self.id;
        self.unlearn(site);
    }

    /// Gives the incident of a scraper the surge that it has brought.
    pub fn begin_surge(&mut self, surge: Surge, site: &mut Context<'_>) {
        let Self { episode, calm, .. } = Self::presume(surge, true, site);
        self.episode = Episode { noticed: self.episode.noticed, looked: self.episode.looked, ..episode };
        (self.calm, self.bans.incident) = (calm, self.id);
        self.unlearn(site);
    }

    /// Takes in a surge that reaches beyond it, or that is the first sign of it in the load.
    pub fn widen(&mut self, surge: Surge, site: &mut Context<'_>) {
        if self.episode.widen(surge, site.load) {
            self.calm = Calm::before(&self.episode.surge.taint(), site.traffic);
            self.unlearn(site);
        }
    }

    /// Takes its first requests out of what was learned as calm.
    fn unlearn(&self, site: &mut Context<'_>) {
        let taint = self.episode.surge.taint();
        site.traffic.unlearn(&taint);
        site.load.tainted(&taint.scope).for_each(|history| history.unlearn(taint.since));
    }

    pub fn announce(&self, at: u32, ended: bool, ledger: &mut Ledger) {
        let revision = Revision { at: at.into(), id: self.id, verdict: self.belief.verdict, ended };
        ledger.decisions.push(Decision::Incident(revision));
    }

    pub fn close(self, at: u32, site: &mut Context<'_>) {
        self.announce(at, true, site.ledger);
        site.ledger.add_incident(self.report(&site.traffic.hosts, true));
    }

    pub fn report(&self, hosts: &Hosts, ended: bool) -> Incident {
        let Self { episode, belief, senders, .. } = self;
        let cohort = |(&kind, known): (_, &senders::Description)| {
            let (&(judgement, ref findings), known) = (belief.cohorts.get(&kind)?, known.clone());
            let (verdict, findings) = (judgement.verdict, findings.clone());
            let senders::Description { clients, load, targets, agents } = known;
            Some(Cohort { kind, verdict, findings, clients, load, targets, agents })
        };
        let mut cohorts: Vec<Cohort> = senders.cohorts.iter().filter_map(cohort).collect();
        let requests = |cohort: &Cohort| cohort.load.buckets().map(|(_, count)| count).sum::<u64>();
        cohorts.sort_by_cached_key(|cohort| std::cmp::Reverse(requests(cohort)));
        let least = REPORTED_SHARE * cohorts.first().map_or(0, requests) as f32;
        cohorts.retain(|cohort| cohort.verdict >= belief.verdict || requests(cohort) as f32 >= least);
        let hit = if let Scope::Hosts(hit) = &episode.surge.scope { &hit[..] } else { &[] };
        let rules = self.holds.rules.iter().chain(self.scrapers.iter().map(|scraper| &scraper.rule));
        let (rules, trait_rules) = rules.cloned().partition(|rule| rule.is_plain());
        let scrapers = || self.scrapers.iter();
        Incident {
            id: self.id,
            verdict: belief.verdict,
            onset: episode.surge.onset.into(),
            noticed: episode.noticed.into(),
            last_seen: scrapers().map(|scraper| scraper.last_seen).fold(episode.last_high, u32::max).into(),
            ended,
            hosts: hit.iter().filter_map(|&host| hosts.name(host)).collect(),
            usual_rate: episode.surge.usual.map(f64::from),
            peak_rate: scrapers().map(|scraper| scraper.peak_rate).fold(episode.peak_rate.into(), f64::max),
            requests: episode.requests.max(scrapers().map(|scraper| scraper.sender.requests).sum()),
            cohorts,
            botnets: self.bans.numbers.clone(),
            bans: self.bans.count,
            suspects: self.holds.suspected,
            calm_suspected: senders.calm_suspected,
            rules,
            trait_rules,
            scrapers: scrapers().map(|scraper| scraper.sender.clone()).collect(),
            carriers: senders.carriers.clone(),
        }
    }
}

/// Those of a client's `events` that have the most and the least of the `weights`.
pub fn weighed(weights: Vec<f32>, events: &[Event], names: &Names) -> Vec<Weighed> {
    let mut all: Vec<(f32, &Event)> = weights.into_iter().zip(events).collect();
    all.sort_by(|a, b| b.0.total_cmp(&a.0));
    let is_shown =
        |place: usize, weight: f32| if weight > 0.0 { place < WEIGHED } else { place + WEIGHED >= all.len() };
    let shown = all.iter().enumerate().filter(|&(place, &(weight, _))| is_shown(place, weight));
    let name = |event: &Event| names.get(event.target).or_else(|| names.get(event.path));
    shown.map(|(_, &(weight, event))| Weighed { time: event.time.into(), request: name(event), weight }).collect()
}
