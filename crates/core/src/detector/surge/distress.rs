//! Is the site failing or slow? A failed response says nothing against the client that got it.

use ahash::AHashSet;
use serde::{Deserialize, Serialize};

use crate::detector::terms::{Service, Trouble};
use crate::detector::traffic::samples::Text;
use crate::detector::traffic::{SLOT_S, Sample, Samples};
use crate::detector::tuning;

/// It goes by the responses of this many seconds, or by the last this many if they came within the longer time.
const RECENT_S: u32 = 30;
const MIN_ANSWERS: usize = 30;
const LONGEST_S: u32 = 600;
/// One client can make its own requests fail or last, so trouble takes this many.
const MIN_CLIENTS: usize = 5;
/// A trouble's worst is that of one slot, if that has this many responses. Over a longer time a short outage would look mild.
const WORST_ANSWERS: usize = 10;
/// The weight of one slot in the usual time of a response: about ten minutes' memory.
const FADE: f64 = 1.0 / 60.0;
/// Troubles with less than this many seconds between them are one.
const GAP_S: i64 = 300;

#[derive(Default, Serialize, Deserialize)]
pub struct Distress {
    /// From 0, for a healthy site, to 1. Requests that a governor has shed count too, since they show a lack of room.
    pub level: f64,
    /// The level is owed to those alone, so the application itself is in no trouble.
    #[serde(default)]
    is_only_shedding: bool,
    usual_seconds: Option<f64>,
    /// The latest trouble and the worst before it, each with the sum of its levels.
    latest: Option<(Trouble, f64)>,
    worst: Option<(Trouble, f64)>,
}

/// How the `samples` were answered. Each comes with the requests that it stands for.
pub fn service<'a>(samples: impl Iterator<Item = (&'a Sample, f64)> + Clone) -> Service {
    let all: f64 = samples.clone().map(|(_, requests)| requests).sum();
    let failed =
        samples.clone().filter(|(sample, _)| sample.text.has_failed()).fold(0.0, |sum, (_, requests)| sum + requests);
    let pages = samples.filter(|(sample, _)| !sample.event.is_asset());
    let mut times: Vec<(f32, f64)> =
        pages.filter_map(|(sample, requests)| Some((sample.text.seconds?, requests))).collect();
    times.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut left = times.iter().map(|(_, requests)| requests).sum::<f64>() / 2.0;
    let is_middle = |(_, requests): &&(f32, f64)| {
        left -= requests;
        left <= 0.0
    };
    Service {
        failed_share: failed / all.max(1.0),
        median_seconds: times.iter().find(is_middle).map(|one| one.0.into()),
    }
}

fn is_slow(sample: &Sample, least_slow: f64) -> bool {
    sample.text.seconds.is_some_and(|took| f64::from(took) >= least_slow)
}

fn failed_in_the_last_slot<'a>(recent: impl Iterator<Item = &'a Sample> + Clone, now: u32) -> f64 {
    let last = recent.filter(move |sample| sample.event.time + SLOT_S >= now);
    let is_enough = last.clone().count() >= WORST_ANSWERS;
    if is_enough { service(last.map(|sample| (sample, sample.text.weight.into()))).failed_share } else { 0.0 }
}

impl Distress {
    pub fn update(&mut self, samples: &Samples, now: u32, tuning: &tuning::Distress) {
        let is_recent = |&(back, sample): &(usize, &Sample)| {
            now.abs_diff(sample.event.time) <= if back < MIN_ANSWERS { LONGEST_S } else { RECENT_S }
        };
        let recent = samples.recent.iter().rev().enumerate().take_while(is_recent).map(|(_, sample)| sample);
        let service = service(recent.clone().map(|sample| (sample, sample.text.weight.into())));
        let least_slow = self.usual_seconds.map_or(tuning.always_slow_s, |usual| {
            (tuning.slow_times * usual).max(tuning.slow_s).min(tuning.always_slow_s)
        });
        let level = |is_lost: fn(&Text) -> bool| {
            let weight = |sample: &Sample| f64::from(sample.text.weight);
            let lost: f64 = recent.clone().filter(|sample| is_lost(&sample.text)).map(weight).sum();
            let lost = Some(lost / recent.clone().map(weight).sum::<f64>().max(1.0));
            let lost = lost.filter(|&share| share >= tuning.failed_share).unwrap_or(0.0);
            let slow_s = service.median_seconds.filter(|&seconds| seconds >= least_slow).unwrap_or(0.0);
            let level = f64::max(slow_s / tuning.worst_s, lost / tuning.worst_failed_share).min(1.0);
            let hit = || recent.clone().filter(|sample| is_lost(&sample.text) || is_slow(sample, least_slow));
            let are_many = || hit().map(|sample| &sample.client).collect::<AHashSet<_>>().len() >= MIN_CLIENTS;
            if level > 0.0 && are_many() { level } else { 0.0 }
        };
        self.level = level(Text::went_unanswered);
        self.is_only_shedding = self.level > 0.0 && level(Text::has_failed) == 0.0;
        if self.is_in_trouble() {
            let hit = recent.clone().filter(|sample| sample.text.has_failed() || is_slow(sample, least_slow));
            let since = hit.map(|sample| sample.event.time).min().unwrap_or(now);
            let failed_share = service.failed_share.max(failed_in_the_last_slot(recent, now));
            self.note_trouble(Service { failed_share, ..service }, since.into(), now.into());
        } else if let Some(seconds) = service.median_seconds.filter(|_| self.level == 0.0) {
            self.usual_seconds = Some(self.usual_seconds.map_or(seconds, |usual| usual + FADE * (seconds - usual)));
        }
    }

    fn is_in_trouble(&self) -> bool {
        self.level > 0.0 && !self.is_only_shedding
    }

    fn note_trouble(&mut self, service: Service, since: i64, now: i64) {
        if let Some(over) = self.latest.take_if(|(trouble, _)| now.abs_diff(trouble.until) > GAP_S as u64) {
            self.worst = self.worst.into_iter().chain([over]).max_by(|a, b| a.1.total_cmp(&b.1));
        }
        let new = Trouble { since, until: now, is_ongoing: false, worst: service };
        let (trouble, sum) = self.latest.get_or_insert((new, 0.0));
        (trouble.until, *sum) = (now, *sum + self.level);
        trouble.worst.failed_share = trouble.worst.failed_share.max(service.failed_share);
        trouble.worst.median_seconds =
            trouble.worst.median_seconds.into_iter().chain(service.median_seconds).reduce(f64::max);
    }

    /// The present trouble, or else the worst that lasted until `since` or later.
    pub fn trouble(&self, since: u32, now: u32) -> Option<Trouble> {
        let present = self.latest.filter(|(trouble, _)| self.is_in_trouble() && trouble.until + GAP_S >= now.into());
        // One may lie ahead of the present, after a clock was set back.
        let is_within =
            |(trouble, _): &(Trouble, f64)| (since.into()..=i64::from(now + SLOT_S)).contains(&trouble.until);
        let earlier = self.latest.into_iter().chain(self.worst).filter(is_within);
        let (trouble, _) = present.or(earlier.max_by(|a, b| a.1.total_cmp(&b.1)))?;
        Some(Trouble { is_ongoing: present.is_some(), ..trouble })
    }
}
