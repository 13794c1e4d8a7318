//! Floods from addresses that are used once or twice. No ban would help, so they are only described.

use serde::{Deserialize, Serialize};

use super::Detector;
use super::tally::Commonest;

/// An address is thrown away if it has sent no more than this a minute or two after it came.
const MAX_REQUESTS: u32 = 2;
/// In a minute of a swarm there are at least this many, with this many times as many as usual.
const MIN_ADDRESSES: u64 = 100;
const SURGE: f32 = 5.0;
/// Minutes that show what is usual.
const CALM_MINUTES: u32 = 3;
/// A swarm that has been quiet this long is over.
const QUIET_S: u32 = 600;
const MAX_TARGETS: usize = 200;

/// A surge of addresses that each sent a request or two. A viral link to something that has no
/// parts on this site looks the same.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Swarm {
    /// Its first minute, in seconds since 1970.
    pub onset: i64,
    /// The end of its last minute that has been judged, which is at least a minute ago.
    pub last_seen: i64,
    /// The addresses of those minutes.
    pub clients: u64,
    /// Their requests.
    pub requests: u64,
    /// What it asks for most.
    pub targets: Vec<Target>,
}

/// One method and path that a [`Swarm`] asks for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Target {
    /// The method, a space and the path, cut at 200 bytes. This is the attacker's text.
    pub name: String,
    /// The swarm's requests for it.
    pub requests: u64,
    /// Its share of the calm period's requests.
    pub calm_share: f64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Account {
    onset: u32,
    last_seen: u32,
    clients: u64,
    requests: u64,
    paths: Commonest<u32>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Throwaways {
    /// New addresses a minute: those that are thrown away, and the rest.
    usual: [f32; 2],
    minutes: u32,
    latest: Option<Account>,
    /// The largest before it.
    largest: Option<Account>,
}

impl Detector {
    /// The present swarm of throwaway addresses, or else the largest so far.
    pub fn swarm(&self) -> Option<Swarm> {
        let Throwaways { latest, largest, .. } = &self.throwaways;
        let present =
            latest.as_ref().filter(|swarm| self.clock.now().is_some_and(|now| now < swarm.last_seen + QUIET_S));
        let swarm = present.or(latest.iter().chain(largest).max_by_key(|swarm| swarm.requests))?;
        let (mut calm, mut all) = (ahash::AHashMap::<u32, u32>::new(), 0);
        for event in self.past.trails.values().flatten().filter(|event| event.time < swarm.onset) {
            *calm.entry(event.path).or_default() += 1;
            all += 1;
        }
        let target = |(path, requests)| {
            let calm_share = f64::from(calm.get(&path).copied().unwrap_or(0)) / f64::from(all.max(1));
            Some(Target { name: self.names.get(path)?, requests, calm_share })
        };
        let targets = swarm.paths.top(MAX_TARGETS).into_iter().filter_map(target).collect();
        Some(Swarm {
            onset: swarm.onset.into(),
            last_seen: swarm.last_seen.into(),
            clients: swarm.clients,
            requests: swarm.requests,
            targets,
        })
    }

    /// Judges the minute that ended a minute before `now`.
    pub(super) fn judge_throwaways(&mut self, now: u32) {
        let minute = now.saturating_sub(120)..now.saturating_sub(60);
        if minute.is_empty() || self.began.is_none_or(|began| began > minute.start) {
            return;
        }
        let brief = || {
            self.roster
                .records
                .values()
                .filter(|record| record.requests <= MAX_REQUESTS && minute.contains(&record.first_seen))
        };
        let (clients, requests) =
            brief().fold((0, 0), |(clients, requests), record| (clients + 1, requests + u64::from(record.requests)));
        let newcomers =
            self.roster.records.values().filter(|record| minute.contains(&record.first_seen)).count() as u64;
        let counts = [clients, newcomers - clients].map(|count| count as f32);
        let matters = 3 * requests > self.traffic.between(minute.start, minute.end - 1);
        let this = &mut self.throwaways;
        // In a rush of ordinary visitors the brief ones grow no faster than the rest.
        let [growth, others] = [0, 1].map(|kind| counts[kind] / this.usual[kind].max(1.0));
        if !(this.minutes >= CALM_MINUTES && clients >= MIN_ADDRESSES && growth >= SURGE.max(3.0 * others) && matters) {
            this.minutes = this.minutes.saturating_add(1);
            let fade = (1.0 / this.minutes as f32).max(0.02);
            this.usual = [0, 1].map(|kind| this.usual[kind] + fade * (counts[kind] - this.usual[kind]));
            return;
        }
        if let Some(over) = this.latest.take_if(|swarm| swarm.last_seen.abs_diff(minute.start) > QUIET_S) {
            this.largest = this.largest.take().into_iter().chain([over]).max_by_key(|swarm| swarm.requests);
        }
        let swarm = this.latest.get_or_insert_with(|| Account { onset: minute.start, ..Account::default() });
        (swarm.last_seen, swarm.clients, swarm.requests) =
            (minute.end, swarm.clients + clients, swarm.requests + requests);
        brief().flat_map(|record| &record.events).for_each(|event| swarm.paths.add(event.path));
        self.tainted = swarm.onset..now;
    }
}
