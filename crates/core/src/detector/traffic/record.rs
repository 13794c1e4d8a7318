//! What is remembered of one client.

use serde::{Deserialize, Serialize};

use super::event::Event;
use super::repetition::Repetition;
use super::{SLOT_S, WINDOW_S};
use crate::{Outcome, Request};

/// Requests kept of one client. More would add cost and no certainty.
pub const TRAIL: usize = 64;
/// Requests within this many seconds are one beat: a page with its assets, or one burst of a bot.
pub const BEAT_S: u32 = 4;
/// A sprint is this many requests in 10 s, which is faster than anybody clicks.
const SPRINT_REQUESTS: u8 = 28;
/// They must fall in this many different seconds, which the assets of one heavy page do not.
const SPRINT_SECONDS: u8 = 5;
/// A silence of this many seconds is a rest, after which its pace is counted afresh.
const REST_S: u32 = 90;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ClientRecord {
    /// Its latest requests, the oldest first.
    pub events: Vec<Event>,
    /// How many of `events` are older than the window, and have been offered to the calm past.
    pub aged: u8,
    pub first_seen: u32,
    /// The path of its first request.
    pub entrance: u32,
    /// When it last came after a silence as long as the window.
    pub arrived: u32,
    pub last_seen: u32,
    /// Requests since `first_seen`, kept or not.
    pub requests: u32,
    /// Those of them that were left out as copies, or echoes: see [`Self::is_duplicate_line`].
    pub echoes: u32,
    /// Bit `n` says that it sent something in beat number `n` after `first_seen`.
    pub beats: u64,
    pub pace: Pace,
    /// Its place in the order of sampling.
    pub rank: u32,
    /// The label under which it was set aside. Its requests are then no longer kept, or learned from.
    pub group: Option<u32>,
    /// Although it is set aside, its requests are kept, and it is in every sample.
    pub is_pinned: bool,
    /// It has sent something since [`super::Roster::clear_news`].
    pub has_news: bool,
    /// Its requests for pages, as far as a byte counts, and those of them that nobody had sent before.
    #[serde(default)]
    pub pages: u8,
    #[serde(default)]
    pub new_pages: u8,
    /// The challenges that it was given, and whether it has shown a solved one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub challenges: u8,
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_passed: bool,
    /// It is kept from the first sprint until the next rest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repetition: Option<Box<Repetition>>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// What the detector needs to know of a request's client as the request comes.
pub struct Sender {
    pub arrived: u32,
    pub seen_before: u32,
    pub group: Option<u32>,
}

/// Counts a client's sprints since its last rest. A fast client's trail spans only seconds, so it cannot show them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Pace {
    /// The end of its last rest, and its requests since.
    pub began: u32,
    pub total: u32,
    /// The start of the 10 s that are being counted, with their requests and their busy seconds.
    pub since: u32,
    pub requests: u8,
    pub seconds: u8,
    pub sprints: u8,
    /// Stretches of 10 s in which it sent anything.
    pub stretches: u8,
    /// Of `total`, those that were refused, and those that got one range of a file.
    #[serde(default)]
    pub refused: u32,
    #[serde(default)]
    pub ranges: u32,
}

impl Pace {
    fn count(&mut self, time: u32, seen_before: u32) {
        if self.total == 0 || time > seen_before + REST_S {
            *self = Self { began: time, since: time, stretches: 1, ..Self::default() };
        } else if time >= self.since + SLOT_S {
            *self = Self { since: time, requests: 0, seconds: 0, stretches: self.stretches.saturating_add(1), ..*self };
        }
        let was_sprint = self.is_sprint();
        self.seconds = self.seconds.saturating_add(u8::from(time > seen_before || self.requests == 0));
        (self.total, self.requests) = (self.total.saturating_add(1), self.requests.saturating_add(1));
        self.sprints = self.sprints.saturating_add(u8::from(self.is_sprint() && !was_sprint));
    }

    fn count_status(&mut self, status: u16) {
        self.refused = self.refused.saturating_add(matches!(status, 401 | 403 | 429 | 444).into());
        self.ranges = self.ranges.saturating_add((status == 206).into());
    }

    fn is_sprint(self) -> bool {
        self.requests >= SPRINT_REQUESTS && self.seconds >= SPRINT_SECONDS
    }
}

impl ClientRecord {
    pub fn new(Event { time, path, .. }: Event, rank: u32) -> Self {
        Self { first_seen: time, entrance: path, arrived: time, last_seen: time, rank, ..Self::default() }
    }

    /// Counts `event`. Returns whether it is worth keeping, as all but an echo are.
    #[inline]
    pub fn count(&mut self, event: Event) -> bool {
        let (time, seen_before) = (event.time, self.last_seen);
        if time > seen_before + WINDOW_S {
            self.arrived = time;
        }
        (self.first_seen, self.arrived) = (self.first_seen.min(time), self.arrived.min(time));
        self.last_seen = seen_before.max(time);
        self.requests = self.requests.saturating_add(1);
        self.beats |= 1_u64.checked_shl((time - self.first_seen) / BEAT_S).unwrap_or(0);
        self.has_news = true;
        if time == seen_before && self.is_duplicate_line(event) {
            self.echoes += 1;
            return false;
        }
        self.pace.count(time, seen_before);
        true
    }

    /// Counts what its trail does not hold of a request. `is_new` if nobody had asked for its target of late.
    #[inline]
    pub fn count_details(&mut self, request: &Request<'_>, event: Event, is_new: bool) {
        self.pace.count_status(request.status);
        self.challenges = self.challenges.saturating_add((request.outcome == Some(Outcome::Challenged)).into());
        self.has_passed |= request.has_pass;
        // A page that is asked for again after its challenge is still one page.
        let is_again = request.has_pass && event.path == self.entrance && self.pages == 1;
        if !event.is_asset() && !is_again && self.pages < u8::MAX {
            (self.pages, self.new_pages) = (self.pages + 1, self.new_pages + u8::from(is_new));
        }
        if self.pace.sprints > 0 && self.group.is_none() {
            self.repetition.get_or_insert_default().count(request, event, is_new);
        } else if self.pace.sprints == 0 {
            self.repetition = None;
        }
    }

    /// Whether `event` copies one of the same second, and nearly all before it were copied too: the
    /// log has every line twice, or a bot sends everything twice to look like one that repeats itself.
    fn is_duplicate_line(&self, event: Event) -> bool {
        let same_second = || self.events.iter().rev().take_while(|other| other.time == event.time);
        let originals = (self.requests - 1).saturating_sub(self.echoes);
        let could_be = |copies: usize| originals - originals / 32 <= self.echoes + copies as u32;
        self.echoes < originals
            && could_be(self.events.len())
            && same_second().any(|other| other.target == event.target)
            && could_be(same_second().count())
    }

    pub fn ignores_challenges(&self) -> bool {
        self.challenges > 0 && !self.has_passed
    }

    /// Requests a minute since its last rest.
    pub fn per_minute(&self) -> f32 {
        60.0 * self.pace.total as f32 / (self.last_seen.saturating_sub(self.pace.began) + 1) as f32
    }

    /// The log's lines for each request that counts. Judgements leave echoes out, but a figure must agree with the log.
    pub fn lines_per_request(&self) -> f32 {
        self.requests as f32 / self.requests.saturating_sub(self.echoes).max(1) as f32
    }

    /// Its requests of about the last five minutes.
    pub fn window(&self) -> &[Event] {
        &self.events[usize::from(self.aged)..]
    }

    /// Those of its requests from `start` on that are kept.
    pub fn events_since(&self, start: u32) -> &[Event] {
        &self.events[self.events.iter().take_while(|event| event.time < start).count()..]
    }

    /// Whether its first request is still among `events`.
    pub fn is_whole(&self) -> bool {
        self.events.len() as u32 + self.echoes >= self.requests
    }

    /// Its requests since `start`. Those that are no longer kept are taken to be evenly spread, before
    /// its last rest and after it.
    pub fn requests_since(&self, start: u32) -> f32 {
        let kept = self.events_since(start).len() as u32;
        let Some(oldest) = self.events.first().filter(|_| kept as usize == self.events.len()) else {
            return kept as f32;
        };
        let forgotten = self.requests.saturating_sub(self.echoes + kept);
        let since_rest = self.pace.total.saturating_sub(kept).min(forgotten);
        let rested = self.pace.began.min(oldest.time);
        let share =
            |from: u32, to: u32| (to + 1).saturating_sub(start.max(from)) as f32 / (to.saturating_sub(from) + 1) as f32;
        kept as f32
            + since_rest as f32 * share(rested, oldest.time)
            + (forgotten - since_rest) as f32 * share(self.first_seen, rested)
    }
}

#[test]
fn one_early_request_does_not_pull_a_flood_into_the_calm() {
    let event = |time, target| Event { time, target, path: 0, place: 0, kind: 0, host: 0 };
    let mut record = ClientRecord::new(event(0, 0), 0);
    for event in [event(0, 0)].into_iter().chain((1..=600).map(|n| event(1000 + n / 10, n))) {
        record.count(event);
        record.events.push(event);
    }
    record.events.drain(..601 - TRAIL);
    assert!((record.requests_since(940) - 600.0).abs() < 1.0);
}
