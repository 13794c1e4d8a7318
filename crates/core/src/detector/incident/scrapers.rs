//! A scraper while it lasts, with its rule.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::Context;
use super::episode::Episode;
use super::holds;
use crate::Request;
use crate::detector::accounts::Found;
use crate::detector::policy::senders;
use crate::detector::report::{Rule, Sender};
use crate::detector::rules;
use crate::detector::traffic::{SLOT_S, Sample, Samples};
use crate::request::Matcher;

/// Its rate is measured over this many seconds.
const MINUTE_S: u32 = 60;
/// It is still there while it has this share of its highest rate. Less may be the visitors that its rule matches.
const PRESENT_SHARE: f64 = 0.2;
/// Whether it is sending now is told from the time of this many of its requests, and from at least this many seconds.
const PRESENT_REQUESTS: f64 = 30.0;
const PRESENT_S: u32 = 5;
/// Up to this many times its highest rate is kept out of the site's load. More may be a flood that hides behind it.
const DIVERTED_TIMES: f64 = 3.0;

#[derive(Serialize, Deserialize)]
pub struct Scraper {
    pub rule: Rule,
    pub sender: Sender,
    pub onset: u32,
    pub noticed: u32,
    pub last_seen: u32,
    has_returned: bool,
    /// Its most requests a second in any minute.
    pub peak_rate: f64,
    /// The start of the minute that is being counted, and its requests.
    minute: (u32, f64),
    /// How many more of its requests in this slot are kept out of the site's load.
    to_divert: u32,
    /// The operator has called it a crowd. It has no rule, and is still counted.
    #[serde(default)]
    pub is_pardoned: bool,
    #[serde(skip)]
    matcher: OnceLock<Option<Matcher>>,
}

impl Scraper {
    pub fn new(found: &Found<'_>) -> Self {
        let rate = found.sender.requests as f64 / found.seconds.len().max(MINUTE_S as usize) as f64;
        let (rule, matcher) = Default::default();
        let (onset, last_seen, has_returned) = (found.seconds.start, found.seconds.end, found.has_returned);
        let sender = found.sender.clone();
        Self {
            rule,
            sender,
            onset,
            noticed: last_seen,
            last_seen,
            has_returned,
            peak_rate: rate,
            minute: (last_seen, 0.0),
            to_divert: 0,
            is_pardoned: false,
            matcher,
        }
    }

    pub fn matcher(&self) -> Option<&Matcher> {
        self.matcher.get_or_init(|| self.rule.selector().compile().ok()).as_ref()
    }

    /// Whether `request` is to be kept out of the site's load and its clients, so that the scraper neither becomes the
    /// usual load nor hides another.
    #[inline]
    pub fn diverts(&mut self, request: &Request<'_>) -> bool {
        let is_diverted = self.to_divert > 0
            && self.matcher().is_some_and(|rule| rule.matches(&request.client, |part| request.text(part)));
        self.to_divert -= u32::from(is_diverted);
        is_diverted
    }

    /// Counts `sample` if it is the scraper's, and returns whether it is.
    pub fn count(&mut self, sample: &Sample) -> bool {
        if !self.matcher().is_some_and(|rule| rules::matches(rule, sample)) {
            return false;
        }
        if sample.event.time.abs_diff(self.minute.0) >= MINUTE_S {
            self.minute = (sample.event.time, 0.0);
        }
        self.minute.1 += f64::from(sample.text.weight);
        self.sender.requests += u64::from(sample.text.weight);
        self.peak_rate = self.peak_rate.max(self.minute.1 / f64::from(MINUTE_S));
        true
    }

    /// When it last sent something, if it is still sending at the time `now`, or else when it stopped.
    pub fn last_seen_by(&self, samples: &Samples, now: u32) -> u32 {
        let seconds = ((PRESENT_REQUESTS / self.peak_rate) as u32).clamp(PRESENT_S, MINUTE_S);
        let latest = samples.recent.iter().rev().take_while(|sample| sample.event.time + seconds >= now);
        let latest = latest.filter(|sample| sample.event.time <= now);
        let own = latest.filter(|sample| self.matcher().is_some_and(|rule| rules::matches(rule, sample)));
        let requests: f64 = own.clone().map(|sample| f64::from(sample.text.weight)).sum();
        let is_sending = requests >= PRESENT_SHARE * self.peak_rate * f64::from(seconds);
        own.map(|sample| sample.event.time).max().filter(|_| is_sending).unwrap_or(self.last_seen)
    }

    /// A scraper that has lasted, or has come back, may pause for longer.
    pub fn is_over(&self, site: &Context<'_>) -> bool {
        let (least, most) = (site.tuning.surge.quiet_s, site.tuning.policy.hold_s);
        let lasted = if self.has_returned { most } else { self.last_seen.saturating_sub(self.onset) };
        site.now.abs_diff(self.last_seen) > lasted.max(least).min(most)
    }

    /// Renews or changes its rule if need be. The surge of its `episode` gets time to ban bots before any are diverted.
    pub fn begin_slot(&mut self, episode: &Episode, site: &mut Context<'_>) {
        // Both halves of the slot are looked at, so that the end is dated to within seconds.
        let moments = [site.now.saturating_sub(PRESENT_S), site.now];
        moments.into_iter().for_each(|moment| self.last_seen = self.last_seen_by(&site.traffic.samples, moment));
        if self.is_pardoned {
            self.to_divert = 0;
            return;
        }
        let is_judged = episode.is_over || site.now >= episode.noticed.max(self.noticed) + site.tuning.script.settled_s;
        self.to_divert = if is_judged { (DIVERTED_TIMES * self.peak_rate * f64::from(2 * SLOT_S)) as u32 } else { 0 };
        let when =
            senders::when(self.rule.when, episode.has_surged || episode.strain.is_some(), site.load.distress.level);
        if when != self.rule.when || holds::is_about_to_lapse(&self.rule, site) {
            self.rule.when = when;
            holds::give(&mut self.rule, site);
        }
    }
}
