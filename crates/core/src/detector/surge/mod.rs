//! Stage 1. Is the site, or one of its hosts, taking far more than usual?
//!
//! It only counts requests, so no kind of flood can pass it by. It assumes that the calm is the
//! commonest state of the load, and it never says who is to blame.

mod burst;
pub mod distress;
pub mod history;
pub mod mix;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::traffic::hosts::NO_HOST;
use super::traffic::{Event, SLOT_S, Samples, Scope, Taint};
use super::tuning::{self, Tuning};
use distress::Distress;
use history::{History, Rise, SLOTS_S};

/// The first bots may come this many seconds before the load shows them.
const FIRST_BOTS_S: u32 = 60;
/// Some hosts explain a surge if they have this share of its excess, and under this share of the usual load.
const EXPLAINED_SHARE: f32 = 0.6;
const WHOLE_SHARE: f32 = 0.9;
/// A host with fewer calm requests a second than this has too little past to judge a surge by.
const ESTABLISHED_RATE: f32 = 0.05;

/// A load that is far above the usual, and where it is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Surge {
    pub scope: Scope,
    pub onset: u32,
    /// Requests a second in calm times, if the log shows any.
    pub usual: Option<f32>,
    /// The place in [`SLOTS_S`] of the shortest scale that shows it.
    pub scale: usize,
    /// If it follows another surge closely, the time from which that one's requests are no calm either.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tainted_since: Option<u32>,
}

impl Surge {
    pub fn new(scope: Scope, onset: u32, usual: Option<f32>, scale: usize) -> Self {
        Self { scope, onset, usual, scale, tainted_since: None }
    }

    /// The time before which a client was here already.
    pub fn calm_until(&self) -> u32 {
        self.onset.saturating_sub(SLOTS_S[self.scale].max(FIRST_BOTS_S))
    }

    pub fn covers(&self, event: Event) -> bool {
        event.time >= self.tainted_since.unwrap_or(self.calm_until()) && self.scope.contains(event.host)
    }

    pub fn taint(&self) -> Taint {
        Taint { since: self.tainted_since.unwrap_or(self.calm_until()), scope: self.scope.clone() }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Load {
    /// The present slot's requests, by host.
    pub filling: BTreeMap<u8, u32>,
    /// The same for those of known scrapers, which are no part of the load.
    #[serde(default)]
    pub diverted: BTreeMap<u8, u32>,
    pub whole: History,
    pub hosts: BTreeMap<u8, History>,
    began: u32,
    #[serde(default)]
    pub distress: Distress,
    /// When the present slot's requests met a governor's strain.
    #[serde(default)]
    pub strain: Option<Span>,
}

/// The first and the last second of something.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Span {
    pub first: u32,
    pub last: u32,
}

impl Span {
    /// Widens `span` to take this one in.
    pub fn add_to(self, span: &mut Option<Self>) {
        let Self { first, last } = span.unwrap_or(self);
        *span = Some(Self { first: first.min(self.first), last: last.max(self.last) });
    }
}

impl Load {
    pub fn new(began: u32) -> Self {
        Self {
            filling: BTreeMap::new(),
            diverted: BTreeMap::new(),
            whole: History::new(began),
            hosts: BTreeMap::new(),
            began,
            distress: Distress::default(),
            strain: None,
        }
    }

    pub fn count(&mut self, host: u8) {
        let requests = self.filling.entry(host).or_default();
        *requests = requests.saturating_add(1);
    }

    pub fn divert(&mut self, host: u8) {
        self.filling.entry(host).or_default();
        *self.diverted.entry(host).or_default() += 1;
    }

    /// Ends the slot that ends at `now`, and returns its requests by host.
    pub fn close_slot(&mut self, now: u32, taints: &[Taint]) -> BTreeMap<u8, u32> {
        let (counts, start) = (std::mem::take(&mut self.filling), now.saturating_sub(SLOT_S));
        let total = counts.values().fold(0, |total: u32, &count| total.saturating_add(count));
        self.whole.add(start, total, taints.iter().map(|taint| taint.since).min());
        for &host in counts.keys().filter(|&&host| host != NO_HOST) {
            self.hosts.entry(host).or_insert_with(|| History::new(self.began));
        }
        for (&host, history) in &mut self.hosts {
            let tainted_since = taints.iter().find(|taint| taint.scope.contains(host)).map(|taint| taint.since);
            history.add(start, counts.get(&host).copied().unwrap_or(0), tainted_since);
        }
        counts
    }

    /// The surge of the whole log, unless a few of its hosts explain it: those that rise, or are in `open` incidents.
    pub fn whole_surge(&self, open: &[Taint], now: u32, tuning: &tuning::Surge) -> Option<Surge> {
        let Rise { onset, usual, scale } = self.whole.rise(now, tuning)?;
        let is_hit = |host: u8, history: &History| {
            open.iter().any(|taint| taint.scope.contains(host))
                || (self.is_established(host) && history.rise(now, tuning).is_some())
        };
        let hit = || self.hosts.iter().filter(|&(&host, history)| is_hit(host, history)).map(|(_, history)| history);
        let their_usual: f32 = hit().filter_map(History::usual).sum();
        let their_excess = hit().map(|history| history.rate(scale, now)).sum::<f32>() - their_usual;
        let is_explained = their_excess >= EXPLAINED_SHARE * (self.whole.rate(scale, now) - usual)
            && their_usual < WHOLE_SHARE * usual;
        let is_open = open.iter().any(|taint| taint.scope == Scope::Whole);
        (is_open || !is_explained).then_some(Surge::new(Scope::Whole, onset, Some(usual), scale))
    }

    /// Whether the machine is nearly idle and in no trouble, and has no more than one of its small bursts since `onset`.
    pub fn is_small_burst(&self, samples: &Samples, onset: u32, now: u32, tuning: &Tuning) -> bool {
        self.distress.level == 0.0
            && burst::is_small(self.whole.usual_in_the_long_run(), samples, onset, now, &tuning.burst)
    }

    /// On a nearly idle machine a surge begins as a small burst, which was taken for calm and would swell the usual load.
    pub fn as_grown_from_a_burst(&self, surge: Surge, tuning: &tuning::Burst) -> Surge {
        let is_idle = self.whole.usual_in_the_long_run().is_some_and(|usual| usual < tuning.idle_rate);
        let before: Option<f32> = self.histories(&surge.scope).map(|one| one.usual_before(surge.onset)).sum();
        Surge { usual: before.filter(|&before| is_idle && Some(before) < surge.usual).or(surge.usual), ..surge }
    }

    /// Whether it has calm traffic of its own. Anyone can make a host up.
    pub fn is_established(&self, host: u8) -> bool {
        self.hosts.get(&host).and_then(History::usual).is_some_and(|usual| usual >= ESTABLISHED_RATE)
    }

    /// One surge for all the hosts in `scope` that rise.
    pub fn hosts_surge(&self, scope: &Scope, now: u32, tuning: &tuning::Surge) -> Option<Surge> {
        let hosts = self.hosts.iter().filter(|&(&host, _)| scope.contains(host));
        let rises: Vec<(u8, Rise)> =
            hosts.filter_map(|(&host, history)| Some((host, history.rise(now, tuning)?))).collect();
        Some(Surge {
            onset: rises.iter().map(|(_, rise)| rise.onset).min()?,
            scale: rises.iter().map(|(_, rise)| rise.scale).min()?,
            usual: Some(rises.iter().map(|(_, rise)| rise.usual).sum()),
            scope: Scope::Hosts(rises.iter().map(|&(host, _)| host).collect()),
            tainted_since: None,
        })
    }

    /// A surge on top of `surge`, against what its load was minutes ago.
    pub fn jump(&self, surge: &Surge, now: u32, tuning: &tuning::Surge) -> Option<Surge> {
        let Rise { onset, usual, scale } =
            self.histories(&surge.scope).find_map(|history| history.jump(now, tuning))?;
        Some(Surge::new(surge.scope.clone(), onset, Some(usual), scale))
    }

    pub fn histories<'a>(&'a self, scope: &'a Scope) -> impl Iterator<Item = &'a History> {
        let is_whole = *scope == Scope::Whole;
        let hosts = self.hosts.iter().filter(move |&(&host, _)| !is_whole && scope.contains(host));
        is_whole.then_some(&self.whole).into_iter().chain(hosts.map(|(_, history)| history))
    }

    /// The histories that an incident in `scope` taints.
    pub fn tainted<'a>(&'a mut self, scope: &'a Scope) -> impl Iterator<Item = &'a mut History> {
        let hosts = self.hosts.iter_mut().filter(|(host, _)| scope.contains(**host)).map(|(_, history)| history);
        std::iter::once(&mut self.whole).chain(hosts)
    }

    /// Requests a second of late.
    pub fn rate(&self, scope: &Scope, scale: usize, now: u32) -> f32 {
        self.histories(scope).map(|history| history.rate(scale, now)).sum()
    }

    /// Whether the load of `surge` is still well above `usual` requests a second.
    pub fn is_high(&self, surge: &Surge, usual: f32, now: u32, tuning: &tuning::Surge) -> bool {
        let only_one = self.histories(&surge.scope).count() == 1;
        self.histories(&surge.scope).any(|history| {
            let usual = if only_one { usual } else { history.usual().unwrap_or(0.0) };
            history.is_high(usual, surge.scale, now, tuning)
        })
    }
}

#[test]
fn a_flood_on_a_small_host_shows_beside_a_busy_one() {
    let mut load = Load::new(0);
    let surge = (1..100).find_map(|slot| {
        (0..750).for_each(|_| load.count(1));
        (0..if slot > 60 { 160 } else { 10 }).for_each(|_| load.count(2));
        load.close_slot(slot * SLOT_S, &[]);
        load.hosts_surge(&Scope::Whole, slot * SLOT_S, &tuning::DEFAULT.surge)
    });
    assert_eq!(surge, Some(Surge::new(Scope::Hosts(vec![2]), 600, Some(1.0), 0)));
}
