//! Keeps requests that take seconds from holding all the workers.
//!
//! The limit cannot do that. It learns from responses, and by the time that the first slow one comes, every worker has one.
//! So all slow requests share a few places. They get one more each time that quicker answers have stayed prompt, and
//! lose half when those become late.

use super::delay::{Delay, QUIET_S};
use super::queue::{Candidate, Queue};
use super::rank::Class;

/// A request of a route with no response yet is slow once one of its kind has taken this many seconds.
pub const PRESUMED_S: f64 = 0.5;
/// At first they may have this share of the limit.
const FIRST_SHARE: f64 = 0.4;
/// They grow by one place or one part in so many, at most once in so many seconds.
const GROWTH_PARTS: f64 = 8.0;
const GROWTH_S: f64 = 1.0;
const STRAINED_GROWTH_S: f64 = 8.0;
/// After a probe, the next waits for this many times the seconds for which others were late, and at most `MEMORY_S`.
const PAUSE_PER_LATE_S: f64 = 40.0;
/// For this many seconds it is remembered that slow requests have held others up.
const MEMORY_S: f64 = 300.0;
/// Slow requests that are too many explain late responses for at most this many seconds.
const DRAIN_S: f64 = 20.0;
/// Their usual number is an average over this many calm seconds.
const USUAL_SPAN_S: f64 = 300.0;
/// By chance they are at times more than usual, by up to this many standard deviations.
const CHANCE_DEVIATIONS: f64 = 3.0;
/// Those who came before have this many times the places, or they would wait for the flood's requests to end.
const FRONT_ROOM: f64 = 1.5;

pub struct Bulkhead {
    pub queue: Queue,
    /// The slow requests in flight.
    pub held: f64,
    places: f64,
    usual: f64,
    calm_s: f64,
    reviewed: f64,
    grown: f64,
    /// Of the quicker requests.
    pub others: Delay,
    /// From when until when others were last late beside unusually many slow requests.
    hit: (f64, f64),
    is_overfull: bool,
}

impl Bulkhead {
    pub fn new() -> Self {
        let (queue, held, usual, calm_s, reviewed, grown, others, is_overfull) = Default::default();
        let hit = (-MEMORY_S, -MEMORY_S);
        Self { queue, held, places: 1.0, usual, calm_s, reviewed, grown, others, hit, is_overfull }
    }

    /// Whether slow requests have held others up of late. If not, those that could be long polls need no place here.
    pub fn was_hit(&self, now: f64) -> bool {
        now - self.hit.1 < MEMORY_S
    }

    /// Whether late responses are the slow requests' doing, and so say nothing of the limit.
    pub fn explains_lateness(&self, now: f64) -> bool {
        self.is_overfull && now - self.hit.0 < DRAIN_S
    }

    pub fn has_room(&self, candidate: &Candidate) -> bool {
        let places = self.places.max(self.usual_peak());
        self.held + 1.0 <= if candidate.rank.class == Class::Front { FRONT_ROOM * places + 0.5 } else { places }
    }

    fn usual_peak(&self) -> f64 {
        self.usual + CHANCE_DEVIATIONS * self.usual.sqrt()
    }

    /// `slow` are all slow requests in flight, with those that could be long polls. `limit` is the application's, and it
    /// `is_stalled` if a quicker request is long overdue, or has long been waiting.
    pub fn review(&mut self, slow: f64, limit: f64, is_stalled: bool, is_strained: bool, now: f64) {
        let elapsed = (now - std::mem::replace(&mut self.reviewed, now)).clamp(0.0, GROWTH_S);
        let (others, is_late) = (&self.others, is_stalled || self.others.is_late(now));
        let is_prompt = others.is_quiet(now) || (others.is_prompt() && others.began >= self.grown);
        let is_paused = now - self.hit.1 < (PAUSE_PER_LATE_S * (self.hit.1 - self.hit.0 + GROWTH_S)).min(MEMORY_S);
        self.is_overfull &= is_late;
        if is_late && slow > self.usual_peak().max(1.0) {
            self.places = self.places.min(slow / 2.0).max(1.0);
            (self.hit, self.is_overfull) = ((if now - self.hit.1 < QUIET_S { self.hit.0 } else { now }, now), true);
        } else if is_late || is_paused {
            // The places stay as they are.
        } else if self.queue.is_empty() && !is_strained {
            self.calm_s = (self.calm_s + elapsed).min(USUAL_SPAN_S);
            self.usual += (slow - self.usual) * elapsed / self.calm_s.max(10.0 * GROWTH_S);
            (self.places, self.grown) = ((FIRST_SHARE * limit).max(self.held).max(2.0), now);
        } else if is_prompt
            && now - self.grown >= if is_strained { STRAINED_GROWTH_S } else { GROWTH_S }
            && self.queue.first().is_some_and(|first| !self.has_room(first))
        {
            (self.places, self.grown) = (self.held + (self.held / GROWTH_PARTS).max(1.0), now);
        }
    }
}
