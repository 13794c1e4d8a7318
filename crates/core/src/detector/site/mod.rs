//! All that is known of a site, and the order in which the stages run on it.

pub mod explain;
mod lifetime;
mod schedule;

use serde::{Deserialize, Serialize};

use super::Settings;
use super::cohort::dictionary::{Effort, Search, Trigger, Window};
use super::incident::ledger::Ledger;
use super::incident::{Context, OpenIncident};
use super::surge::Load;
use super::terms::Verdict;
use super::traffic::record::Sender;
use super::traffic::samples::Text;
use super::traffic::{Event, SLOT_S, Sample, Taint, Traffic};
use super::tuning::{self, Tuning};
use crate::Client;
pub use lifetime::SWEEP_S;

#[derive(Serialize, Deserialize)]
pub struct Site {
    pub traffic: Traffic,
    pub load: Load,
    pub trigger: Trigger,
    pub incident: Option<OpenIncident>,
    pub ledger: Ledger,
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
        let (traffic, (trigger, ledger)) = (Traffic::new(settings.max_clients, settings.seed), Default::default());
        Self { traffic, load: Load::new(0), trigger, incident: None, ledger, settings, tuning: default_tuning() }
    }

    /// The incident, and the rest of the site for it to work on.
    pub fn split(&mut self, now: u32) -> (&mut Option<OpenIncident>, Context<'_>) {
        let Self { traffic, load, incident, ledger, settings, tuning, .. } = self;
        (incident, Context { now, traffic, load, ledger, settings, tuning })
    }

    fn taint(&self) -> Option<Taint> {
        self.incident.as_ref().map(|incident| incident.episode.surge.taint())
    }

    /// Takes a request, with its `text` if it was drawn for the sample. It `is_late` if the log's time has passed it.
    #[inline(always)]
    pub fn record(&mut self, client: &Client, event: Event, text: Option<Box<Text>>, agent: &[u8], is_late: bool) {
        self.traffic.timeline.add(event.time, 1);
        self.load.count(event.host);
        if let Some(text) = text {
            let taint = self.taint();
            let is_tainted =
                |old: &Sample| taint.as_ref().is_some_and(|one| one.covers(old.event.time, old.event.host));
            self.traffic.samples.push(Sample { client: client.clone(), event, text: *text }, is_tainted);
        }
        let Sender { arrived, seen_before, group } = self.traffic.roster.add(client, event, is_late);
        self.trigger.count(event.time, arrived, seen_before);
        let mut botnets = self.incident.iter_mut().flat_map(|incident| &mut incident.bans.botnets);
        if let Some(botnet) = group.and_then(|id| botnets.find(|botnet| botnet.id == id)) {
            botnet.add(event, agent, &mut self.traffic.names);
        }
    }

    /// Decides on the slot that ends at `now`. With the silent ones after it, `slots` have passed.
    pub fn close_slot(&mut self, now: u32, slots: u32, is_last: bool) {
        let effort = self.trigger.close(slots, self.traffic.roster.len());
        if self.load.filling.is_empty() {
            return;
        }
        let counts = self.load.close_slot(now, self.taint().as_ref());
        counts.iter().for_each(|(&host, &requests)| self.traffic.hosts.count(host, now - SLOT_S, requests));
        let last_number = self.ledger.last_number;
        let (incident, mut context) = self.split(now);
        lifetime::follow_load(incident, &counts, &mut context);
        if self.ledger.last_number != last_number {
            self.trigger.stay_alert();
        }
        let requests = counts.values().fold(0, |all: u32, &some| all.saturating_add(some));
        self.traffic.samples.begin_slot(requests, self.incident.is_some());
        if schedule::is_time_to_look(self.incident.as_ref(), &self.traffic, requests, now, is_last, self.tuning) {
            self.look(effort, requests as f32 / SLOT_S as f32, now);
        }
    }

    /// `rate` is the last slot's requests a second.
    fn look(&mut self, effort: Effort, rate: f32, now: u32) {
        let search = self.wants_search(effort, rate, now).then(|| self.with_window(now, Search::new));
        if search.as_ref().is_some_and(|search| search.is_promising(rate)) {
            self.trigger.stay_alert();
        }
        let search = search.as_ref().filter(|search| search.botnets().next().is_some());
        let (incident, mut context) = self.split(now);
        match (incident.as_mut(), search) {
            (Some(open), Some(search)) if schedule::is_routine(open, search, now) => {
                open.follow_botnets(search, &mut context)
            }
            (Some(open), _) if search.is_some() || schedule::are_cohorts_due(open, now) => {
                _ = open.look(search, &mut context)
            }
            (Some(_), _) => {}
            (None, _) => {
                let Some(surge) = schedule::presumed_surge(search, &context) else { return };
                let mut presumed = OpenIncident::presume(surge, false, &context);
                if presumed.look(search, &mut context) {
                    *incident = Some(presumed);
                    self.trigger.stay_alert();
                }
            }
        }
    }

    fn wants_search(&self, effort: Effort, rate: f32, now: u32) -> bool {
        let is_worthwhile = |window: Window<'_>| {
            window.may_hold_a_botnet()
                && (effort == Effort::FullFit || self.incident.is_some() || Search::is_worthwhile(window, rate))
        };
        self.incident.as_ref().is_some_and(schedule::follows_a_script)
            || (effort != Effort::None && self.with_window(now, is_worthwhile))
    }

    pub fn with_window<T>(&self, now: u32, work: impl FnOnce(Window<'_>) -> T) -> T {
        let botnets = self.incident.iter().flat_map(|incident| &incident.bans.botnets);
        let botnets = botnets.map(|botnet| botnet.known()).collect::<Vec<_>>();
        let Traffic { began, roster, past, .. } = &self.traffic;
        work(Window { now, began: began.unwrap_or(now), roster, past, botnets: &botnets, tuning: self.tuning })
    }

    /// Ends what is over, and forgets what is old.
    pub fn sweep(&mut self, now: u32) {
        let (incident, mut context) = self.split(now);
        lifetime::end_if_over(incident, &mut context);
        let (taint, incident) = (self.taint(), self.incident.as_ref());
        self.traffic.sweep(now, taint.as_ref(), |id| incident.is_some_and(|open| open.bans.botnet(Some(id)).is_some()));
        if let Some(incident) = &mut self.incident {
            incident.holds.suspects.retain(|client, _| self.traffic.roster.place_of(client).is_some());
        }
        self.traffic.hosts.free_idle(now).iter().for_each(|host| _ = self.load.hosts.remove(host));
    }

    pub fn forget(&mut self, client: &Client) {
        if let Some(incident) = &mut self.incident {
            incident.bans.forget(client, &self.traffic.roster);
            incident.holds.suspects.remove(client);
        }
        self.traffic.roster.remove(client);
    }

    /// Returns whether that changed anything.
    pub fn call_crowd(&mut self, id: u32, now: u32) -> bool {
        let Some(incident) = self.incident.as_mut().filter(|open| open.id == id && !open.belief.is_overruled) else {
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
        true
    }
}
