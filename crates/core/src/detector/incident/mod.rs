//! An incident while it lasts: its load, its verdict, who sends it, and what is held.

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
use super::surge::{Load, Span, Surge};
use super::terms::Verdict;
use super::traffic::{Event, Names, Samples, Scope, Traffic};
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
    /// See [`super::accounts::Accountant::is_watching`].
    pub may_have_scraper: bool,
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
        let surge = Surge::new(Scope::Whole, scraper.onset, None, 0);
        Self::with_no_surge(surge, site)
    }

    /// The incident of a governor's strain that nothing explains yet. It has no verdict, and is not announced.
    pub fn of_strain(strain: Span, site: &mut Context<'_>) -> Self {
        Self::with_no_surge(Surge::new(Scope::Whole, strain.first, None, 0), site)
    }

    fn with_no_surge(surge: Surge, site: &mut Context<'_>) -> Self {
        let mut incident = Self { id: site.ledger.next_number(), ..Self::presume(surge, false, site) };
        let episode = &mut incident.episode;
        (episode.is_over, episode.requests, episode.peak_rate, episode.last_high) = (true, 0, 0.0, episode.surge.onset);
        incident
    }

    pub fn is_only_strain(&self) -> bool {
        self.episode.strain.is_some() && self.episode.is_over && self.episode.looked == 0
    }

    /// When its surge or one of its scrapers was last seen.
    pub fn last_load(&self, samples: &Samples, now: u32) -> u32 {
        let scrapers = self.scrapers.iter().map(|scraper| scraper.last_seen_by(samples, now));
        scrapers.fold(self.episode.last_busy().0, u32::max)
    }

    /// Its first look announces it. It keeps the number that it has from a strain.
    pub fn open(&mut self, site: &mut Context<'_>) {
        if self.id == 0 {
            self.id = site.ledger.next_number();
        }
        self.bans.incident = self.id;
        self.unlearn(site);
    }

    /// Gives the incident of a scraper or a strain the surge that came with it.
    pub fn begin_surge(&mut self, surge: Surge, site: &mut Context<'_>) {
        let Self { episode, calm, .. } = Self::presume(surge, true, site);
        let Episode { noticed, looked, strain, .. } = std::mem::replace(&mut self.episode, episode);
        (self.episode.noticed, self.episode.looked, self.episode.strain) = (noticed, looked, strain);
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
        if !self.is_only_strain() {
            self.announce(at, true, site.ledger);
        }
        site.ledger.add_incident(self.report(site.traffic, site.now, true));
    }

    pub fn report(&self, traffic: &Traffic, now: u32, ended: bool) -> Incident {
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
        // A scraper's addresses may have been taken for people before it was found.
        let (scraped, all) = (self.scrapers.iter().map(|one| one.sender.requests).sum::<u64>(), episode.last_busy().1);
        cohorts.retain(|cohort| cohort.verdict > Verdict::Crowd || 2 * scraped <= all || belief.is_overruled);
        let hit = if let Scope::Hosts(hit) = &episode.surge.scope { &hit[..] } else { &[] };
        let rules =
            self.holds.rules.iter().chain(self.scrapers.iter().filter(|one| !one.is_pardoned).map(|one| &one.rule));
        let (rules, trait_rules) = rules.cloned().partition(|rule| rule.is_plain());
        let scrapers = || self.scrapers.iter();
        let strain = episode.strain.unwrap_or(Span { first: u32::MAX, last: 0 });
        Incident {
            id: self.id,
            verdict: belief.verdict,
            onset: episode.surge.onset.min(strain.first).into(),
            noticed: episode.noticed.into(),
            last_seen: if self.is_only_strain() { strain.last } else { self.last_load(&traffic.samples, now) }.into(),
            ended,
            hosts: hit.iter().filter_map(|&host| traffic.hosts.name(host)).collect(),
            usual_rate: episode.surge.usual.map(f64::from),
            peak_rate: scrapers().map(|scraper| scraper.peak_rate).fold(episode.peak_rate.into(), f64::max),
            requests: all.max(scraped),
            cohorts,
            botnets: self.bans.numbers.clone(),
            bans: self.bans.count,
            suspects: self.holds.suspected,
            calm_suspected: senders.calm_suspected,
            rules,
            trait_rules,
            scrapers: scrapers().map(|scraper| scraper.sender.clone()).collect(),
            carriers: senders.carriers.clone(),
            is_only_strain: self.is_only_strain(),
            is_overruled: self.belief.is_overruled,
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
