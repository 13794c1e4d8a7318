//! All that is known of a site, and the order in which the stages run on it.

pub mod explain;
mod lifetime;
mod schedule;
mod scrapers;
mod strain;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Settings;
use super::accounts::{Accountant, Inputs};
use super::cohort::dictionary::{Group, Search, SearchEffort, Trigger, Window};
use super::incident::botnet::OpenBotnet;
use super::incident::ledger::Ledger;
use super::incident::{Context, OpenIncident, holds};
use super::report::Accounts;
use super::rules::Owners;
use super::surge::{Load, Span};
use super::terms::Verdict;
use super::traffic::record::Sender;
use super::traffic::samples::Text;
use super::traffic::{Event, SLOT_S, Sample, Traffic, WINDOW_S};
use super::tuning::{self, Tuning};
use crate::{Client, Request};
pub use lifetime::SWEEP_S;

#[derive(Serialize, Deserialize)]
pub struct Site {
    pub traffic: Traffic,
    pub load: Load,
    pub trigger: Trigger,
    pub accountant: Accountant,
    /// In the order of their numbers.
    pub incidents: Vec<OpenIncident>,
    pub ledger: Ledger,
    #[serde(skip)]
    pub owners: Option<Box<Owners>>,
    #[serde(skip)]
    pub settings: Settings,
    #[serde(skip, default = "default_tuning")]
    pub tuning: &'static Tuning,
}

fn default_tuning() -> &'static Tuning {
    &tuning::DEFAULT
}

impl Site {
    pub fn new(settings: Settings) -> Self {
        let (traffic, load) = (Traffic::new(settings.max_clients, settings.seed), Load::new(0));
        let (trigger, accountant, incidents, ledger, owners) = Default::default();
        Self { traffic, load, trigger, accountant, incidents, ledger, owners, settings, tuning: default_tuning() }
    }

    /// The incidents, and the rest of the site for them to work on.
    pub fn split(&mut self, now: u32) -> (&mut Vec<OpenIncident>, Context<'_>) {
        let Self { traffic, load, incidents, ledger, owners, settings, tuning, accountant, .. } = self;
        let (owners, may_have_scraper) = (owners.as_deref(), accountant.is_watching(now));
        (incidents, Context { now, traffic, load, ledger, owners, settings, may_have_scraper, tuning })
    }

    pub fn accounts_inputs(&self, now: u32) -> Inputs<'_> {
        Inputs { traffic: &self.traffic, load: &self.load, owners: self.owners.as_deref(), tuning: self.tuning, now }
    }

    pub fn recent_accounts(&self, now: u32) -> Accounts {
        let floods = self.incidents.iter().filter(|incident| !incident.is_only_strain());
        let ends = floods.map(|incident| incident.last_load(&self.traffic.samples, now));
        let stopped = ends.filter(|&end| end + 2 * SLOT_S <= now).max();
        self.accountant.of_last_minutes(stopped, self.accounts_inputs(now))
    }

    pub fn botnets(&self) -> impl Iterator<Item = &OpenBotnet> {
        self.incidents.iter().flat_map(|incident| &incident.bans.botnets)
    }

    /// Takes a request, with its `text` if it was drawn for the sample. It `is_new` if nobody had asked for its target of
    /// late, and `is_late` if the log's time has passed it.
    #[inline(always)]
    pub fn record(
        &mut self,
        request: &Request<'_>,
        event: Event,
        text: Option<Box<Text>>,
        is_new: bool,
        is_late: bool,
    ) {
        self.traffic.timeline.add(event.time, 1);
        if request.met_strain {
            Span { first: event.time, last: event.time }.add_to(&mut self.load.strain);
        }
        if let Some(text) = text {
            let is_tainted =
                |old: &Sample| lifetime::surging(&self.incidents).any(|one| one.episode.surge.covers(old.event));
            self.traffic.samples.push(Sample::new(request.client.clone(), event, *text), is_tainted);
        }
        let mut scrapers = self.incidents.iter_mut().flat_map(|incident| &mut incident.scrapers);
        if scrapers.any(|scraper| !event.is_asset() && scraper.diverts(request)) {
            return self.load.divert(event.host);
        }
        self.load.count(event.host);
        let Sender { arrived, seen_before, group } = self.traffic.roster.add(request, event, is_new, is_late);
        self.trigger.count(event.time, arrived, seen_before);
        let mut botnets = self.incidents.iter_mut().flat_map(|incident| &mut incident.bans.botnets);
        if let Some(botnet) = group.and_then(|id| botnets.find(|botnet| botnet.id == id)) {
            botnet.add(event, request.agent, &mut self.traffic.names);
        }
    }

    /// Decides on the slot that ends at `now`. With the silent ones after it, `slots` have passed.
    pub fn close_slot(&mut self, now: u32, slots: u32, is_last: bool) {
        let effort = self.trigger.close(slots, self.traffic.roster.len());
        if self.load.filling.is_empty() {
            return;
        }
        let diverted = std::mem::take(&mut self.load.diverted);
        let counts = self.load.close_slot(now, &lifetime::taints(&self.incidents));
        counts
            .iter()
            .chain(&diverted)
            .for_each(|(&host, &requests)| self.traffic.hosts.count(host, now - SLOT_S, requests));
        self.load.distress.update(&self.traffic.samples, now, &self.tuning.distress);
        let last_number = self.ledger.last_number;
        let (incidents, mut context) = self.split(now);
        lifetime::follow_load(incidents, &counts, &mut context);
        let sum = |counts: &BTreeMap<u8, u32>| counts.values().fold(0, |all: u32, &some| all.saturating_add(some));
        let is_surging = lifetime::surging(&self.incidents).next().is_some();
        // At a log's start there are no samples of the visitors yet, and a rule cannot be tried without them.
        let is_young = self.traffic.began.is_some_and(|began| now < began + WINDOW_S);
        let is_alert = is_surging || is_young || self.load.distress.level > 0.0;
        self.traffic.samples.begin_slot(sum(&counts).saturating_add(sum(&diverted)), is_alert);
        self.look(effort, sum(&counts), now, is_last);
        if self.ledger.last_number != last_number {
            self.trigger.search_sooner();
        }
        scrapers::follow(self, now, is_last);
        let (incidents, mut context) = self.split(now);
        strain::follow(incidents, &mut context);
    }

    /// `requests` are those of the last slot.
    fn look(&mut self, effort: SearchEffort, requests: u32, now: u32, is_last: bool) {
        let is_due =
            |one: &&OpenIncident| schedule::is_time_to_look(one, &self.traffic, requests, now, is_last, self.tuning);
        let due: Vec<u32> = lifetime::surging(&self.incidents).filter(is_due).map(|incident| incident.id).collect();
        let is_surging = lifetime::surging(&self.incidents).next().is_some();
        if is_surging && due.is_empty() {
            return;
        }
        let rate = requests as f32 / SLOT_S as f32;
        let search = self.wants_search(effort, is_surging, rate, now).then(|| self.with_window(now, Search::new));
        if search.as_ref().is_some_and(|search| search.is_promising(rate)) {
            self.trigger.search_sooner();
        }
        let botnets = || search.iter().flat_map(|search| search.botnets());
        let owners: Vec<(usize, u32)> = botnets().map(|(place, group)| (place, self.incident_of(group))).collect();
        let groups_of =
            |id: u32| Vec::from_iter(owners.iter().filter(|&&(_, owner)| owner == id).map(|&(place, _)| place));
        let (incidents, mut context) = self.split(now);
        for incident in incidents.iter_mut().filter(|incident| due.contains(&incident.id)) {
            let groups = groups_of(incident.id);
            match search.as_ref().filter(|_| !groups.is_empty()) {
                Some(search) if schedule::is_routine(incident, search, &groups, now) => {
                    incident.follow_botnets(search, &groups, &mut context)
                }
                None if !schedule::are_cohorts_due(incident, now) => {}
                search => _ = incident.look(search, &groups, false, &mut context),
            }
        }
        if !is_surging && let Some(surge) = schedule::presumed_surge(search.as_ref(), incidents, &context) {
            let mut presumed = OpenIncident::presume(surge, false, &context);
            if let Some(strained) = incidents.iter().find(|one| one.is_only_strain()) {
                (presumed.id, presumed.episode.strain) = (strained.id, strained.episode.strain);
            }
            if presumed.look(search.as_ref(), &groups_of(0), true, &mut context) {
                incidents.retain(|one| one.id != presumed.id);
                incidents.push(presumed);
            }
        }
    }

    /// The number of the incident that answers for `group`, or 0 if there is no surge.
    fn incident_of(&self, group: &Group) -> u32 {
        let fit = |one: &&OpenIncident| {
            (one.bans.botnet(group.botnet).is_some(), one.episode.surge.scope.contains(group.host))
        };
        lifetime::surging(&self.incidents).max_by_key(fit).map_or(0, |incident| incident.id)
    }

    fn wants_search(&self, effort: SearchEffort, is_surging: bool, rate: f32, now: u32) -> bool {
        let is_worthwhile = |window: Window<'_>| {
            window.may_hold_a_botnet()
                && (effort == SearchEffort::FullFit || is_surging || Search::is_worthwhile(window, rate))
        };
        self.incidents.iter().any(schedule::follows_a_script)
            || (effort != SearchEffort::None && self.with_window(now, is_worthwhile))
    }

    pub fn with_window<T>(&self, now: u32, work: impl FnOnce(Window<'_>) -> T) -> T {
        let botnets = self.botnets().map(|botnet| botnet.known()).collect::<Vec<_>>();
        let Traffic { began, roster, past, .. } = &self.traffic;
        work(Window { now, began: began.unwrap_or(now), roster, past, botnets: &botnets, tuning: self.tuning })
    }

    /// Ends what is over, and forgets what is old.
    pub fn sweep(&mut self, now: u32) {
        let (incidents, mut context) = self.split(now);
        lifetime::end_what_is_over(incidents, &mut context);
        let open: Vec<u32> = self.botnets().map(|botnet| botnet.id).collect();
        self.traffic.sweep(now, &lifetime::taints(&self.incidents), |id| open.contains(&id));
        for incident in &mut self.incidents {
            incident.holds.suspects.retain(|client, _| self.traffic.roster.place_of(client).is_some());
            incident.holds.rules.retain(|rule| !incident.episode.is_over || rule.until > now.into());
        }
        self.traffic.hosts.free_idle(now).iter().for_each(|host| _ = self.load.hosts.remove(host));
    }

    pub fn forget(&mut self, client: &Client) {
        for incident in &mut self.incidents {
            incident.bans.forget(client, &self.traffic.roster);
            incident.holds.suspects.remove(client);
        }
        self.traffic.roster.remove(client);
    }

    /// Returns whether that changed anything.
    pub fn call_crowd(&mut self, id: u32, now: u32) -> bool {
        let Some(incident) =
            self.incidents.iter_mut().find(|open| open.id == id && !open.belief.is_overruled && !open.is_only_strain())
        else {
            return false;
        };
        let was_crowd = incident.belief.verdict == Verdict::Crowd;
        incident.belief.overrule();
        // It must outlast the next sweep, or its load would be taken for a new incident.
        incident.episode.has_surged = true;
        if !was_crowd {
            incident.announce(now.max(incident.episode.looked), false, &mut self.ledger);
        }
        incident.bans.end_botnets(|_| true, &self.traffic, &mut self.ledger);
        incident.holds = Default::default();
        for scraper in &mut incident.scrapers {
            scraper.is_pardoned = true;
            self.accountant.pardon(scraper.rule.selector());
        }
        true
    }

    /// Returns whether that changed anything.
    pub fn take_back_crowd(&mut self, id: u32, now: u32) -> bool {
        let Some(place) = self.incidents.iter().position(|open| open.id == id && open.belief.is_overruled) else {
            return false;
        };
        for scraper in &self.incidents[place].scrapers {
            self.accountant.take_pardon_back(&scraper.rule.selector(), &scraper.sender);
        }
        let (incidents, mut context) = self.split(now);
        let incident = &mut incidents[place];
        incident.belief.doubt_again();
        incident.announce(now.max(incident.episode.looked), false, context.ledger);
        for scraper in &mut incident.scrapers {
            scraper.is_pardoned = false;
            holds::give(&mut scraper.rule, &mut context);
        }
        true
    }
}
