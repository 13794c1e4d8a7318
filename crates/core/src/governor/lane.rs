//! A limit, the requests within it, and those that wait for it.
//!
//! There are two lanes, so that a page's files never wait behind requests that need a worker.

use super::Tuning;
use super::answers::{Completion, Completions, Pace};
use super::calibration::Calibration;
use super::capacity::{Capacity, Situation};
use super::delay::Delay;
use super::fading::Fading;
use super::flights::{Flight, InFlight};
use super::queue::{Candidate, Queue};
use super::rank::Class;
use super::request::Ticket;
use super::routes::Estimate;

/// The least part of a place that a request fills, since a route that was cheap may have costly targets.
const LEAST_WEIGHT: f64 = 0.125;
/// A request is overdue when it has taken this many times as long as expected, and this many seconds more.
const OVERDUE_TIMES: f64 = 4.0;
const OVERDUE_S: f64 = 0.5;
/// A response that takes less than this share of the expected time came from a cache, and shows no free worker.
const HIT_SHARE: f64 = 0.25;
/// When nothing has been let in for this many seconds, one request is.
const PROBE_S: f64 = 1.0;
/// The same when those in flight are ordinary requests, which may have been lost.
const LOST_S: f64 = 10.0;
/// The demand is averaged over this many seconds, and the latest demand over this many.
const DEMAND_SPAN_S: f64 = 4.0;
const LATEST_SPAN_S: f64 = 1.0;
/// The work that is done is averaged over this many.
const DONE_SPAN_S: f64 = 2.0;
/// A route that was never measured may cost anything, so it counts this many times in the demand.
pub const UNMEASURED_TIMES: f64 = 4.0;
/// A request that has waited this share of its time is about to be let in, room or not.
const NEARLY: f64 = 0.75;
/// A few seconds' demand may be this many times the capacity by chance, and its queue this many seconds long.
const KEEPS_UP: f64 = 1.2;
const SHORT_QUEUE_S: f64 = 1.5;
/// The cut for late responses of familiar routes.
const FAMILIAR_CUT: f64 = 0.75;
/// A queue's length is compared with what it was this many seconds ago.
const TREND_S: f64 = 0.25;

pub struct Lane {
    pub capacity: Capacity,
    pub flights: InFlight,
    pub queue: Queue,
    pub answers: Completions,
    /// Of the routes that were measured in calm times, and when they last cut the limit.
    pub familiar: Delay,
    familiar_cut: f64,
    pub calibration: Calibration,
    /// The seconds that recent requests would take, at their usual cost.
    demand: Fading,
    /// The same over a shorter time, which sees sooner that a flood has stopped.
    latest_demand: Fading,
    /// The same for recent responses.
    done: Fading,
    /// Workers that are taken by requests of the other lane, which were thought to need none.
    pub hidden_demand: f64,
    /// When the latest request that was answered promptly began. A worker was free then.
    pub prompt_began: f64,
    reviewed_prompt: f64,
    pub last_judged: f64,
    last_admitted: f64,
    last_back_admitted: f64,
    /// Since when requests have been waiting without a break.
    pub queueing_since: Option<f64>,
    pub last_queued: f64,
    /// When the queue was last measured, its length then, and whether it had shrunk.
    trend: (f64, usize, bool),
}

impl Lane {
    pub fn new() -> Self {
        let never = f64::NEG_INFINITY;
        Self {
            capacity: Capacity::new(),
            flights: InFlight::default(),
            queue: Queue::default(),
            answers: Completions::default(),
            familiar: Delay::default(),
            familiar_cut: never,
            calibration: Calibration::default(),
            demand: Fading::default(),
            latest_demand: Fading::default(),
            done: Fading::default(),
            hidden_demand: 0.0,
            prompt_began: never,
            reviewed_prompt: never,
            last_judged: never,
            last_admitted: never,
            last_back_admitted: never,
            queueing_since: None,
            last_queued: never,
            trend: (never, 0, false),
        }
    }

    /// The seconds that a request should take if it does not queue.
    pub fn expected(&self, estimate: &Estimate, tuning: &Tuning) -> f64 {
        self.capacity.slowness.apply(estimate.seconds(tuning))
    }

    fn weight(&self, estimate: &Estimate, tuning: &Tuning) -> f64 {
        if estimate.is_measured { weight_of(self.expected(estimate, tuning), tuning) } else { 1.0 }
    }

    /// Overtaken requests count again after late responses, which they may have caused.
    fn doubtful(&self, now: f64) -> f64 {
        if self.capacity.limit.is_paused(now) { self.flights.doubtful } else { 0.0 }
    }

    pub fn note_demand(&mut self, work: f64, is_measured: bool, now: f64) {
        let work = if is_measured { work } else { UNMEASURED_TIMES * work };
        self.demand.add(work, DEMAND_SPAN_S, now);
        self.latest_demand.add(work, LATEST_SPAN_S, now);
    }

    /// Whether `candidate` is one more long poll among many, beside which the application is doing well.
    pub fn needs_no_place(&self, candidate: &Candidate) -> bool {
        !candidate.estimate.is_quick() && self.flights.may_add_idle(&candidate.estimate.route)
    }

    /// Whether `candidate`, which is not in this lane's queue, can go in at once.
    pub fn is_turn_of(&self, candidate: &Candidate, now: f64, tuning: &Tuning) -> bool {
        self.queue.is_next(candidate) && self.has_room(candidate, now, tuning)
    }

    pub fn join_queue(&mut self, now: f64) -> &mut Queue {
        self.queueing_since.get_or_insert(now);
        self.last_queued = now;
        &mut self.queue
    }

    pub fn has_room(&self, candidate: &Candidate, now: f64, tuning: &Tuning) -> bool {
        let class = candidate.rank.class;
        if class.is_back() && self.calibration.is_under_way() {
            // A few are let in, so that their routes are measured too.
            return self.calibration.had_no_queue(now) && now - self.last_back_admitted >= PROBE_S;
        }
        let filled = self.flights.weight() + self.doubtful(now) + self.weight(&candidate.estimate, tuning);
        filled <= class.room(self.capacity.limit.workers, tuning) || self.may_probe(class, now)
    }

    /// Whether a request goes in past the limit, to see whether the application answers: those in flight may all be
    /// long polls. If they are costly instead, more of their kind make it worse, so those come ever more seldom.
    fn may_probe(&self, class: Class, now: f64) -> bool {
        let (quiet, mut flights) = (now - self.last_admitted, self.flights.iter());
        let (oldest, newest) = (flights.next(), flights.next_back());
        let may_be_polls = !self.capacity.limit.is_paused(now) && newest.or(oldest).is_none_or(Flight::may_be_long);
        let backing_off = oldest.filter(|_| class.is_back()).map_or(0.0, |oldest| self.last_admitted - oldest.began);
        quiet >= if may_be_polls { PROBE_S + backing_off } else { LOST_S }
    }

    pub fn admit(&mut self, candidate: Candidate, now: f64, tuning: &Tuning) {
        let needs_no_place = self.needs_no_place(&candidate);
        if candidate.rank.class.is_back() {
            self.last_back_admitted = now;
        }
        let Candidate { ticket, client, names, estimate, work, could_be_poll, .. } = candidate;
        let expected = self.expected(&estimate, tuning);
        let may_be_long = !estimate.is_measured || estimate.cost.seconds() >= tuning.long_s;
        let flight = Flight {
            weight: self.weight(&estimate, tuning),
            began: now,
            overdue_at: if may_be_long { now } else { now + OVERDUE_TIMES * expected + OVERDUE_S },
            company: self.flights.counted() + self.doubtful(now) + 1.0,
            began_at_floor: self.capacity.is_at_floor(),
            ends_at: f64::INFINITY,
            could_be_poll,
            client,
            work,
            names,
            estimate,
        };
        if needs_no_place {
            self.flights.add_overtaken(ticket, flight);
        } else {
            self.flights.add(ticket, flight);
            self.last_admitted = now;
        }
    }

    /// Returns whether `ticket` keeps its place for now.
    pub fn abandon(&mut self, ticket: Ticket, tuning: &Tuning) -> bool {
        let slowness = self.capacity.slowness;
        self.flights.abandon(ticket, |flight| tuning.late_stretch * slowness.apply(flight.estimate.seconds(tuning)))
    }

    /// Whether a request took far longer than expected, while a later one was answered promptly.
    pub fn was_left_behind(&self, flight: &Flight, seconds: f64, tuning: &Tuning) -> bool {
        flight.began <= self.prompt_began
            && seconds > OVERDUE_TIMES * self.expected(&flight.estimate, tuning) + tuning.unnoticed_s
    }

    /// Weighs the time of a request that was not overtaken. Returns how many were in flight with it.
    pub fn judge(&mut self, flight: &Flight, seconds: f64, is_success: bool, now: f64, tuning: &Tuning) -> f64 {
        let company = (flight.company + self.flights.counted() + self.doubtful(now) + 1.0) / 2.0;
        let (expected, is_quick) = (self.expected(&flight.estimate, tuning), flight.estimate.is_quick());
        let is_prompt = seconds <= tuning.late_stretch * expected + tuning.jitter_s;
        if !is_success && is_prompt {
            // A route that has never worked says nothing of the load.
            if flight.estimate.is_measured {
                self.answers.add_refusal(now);
            }
        } else if is_quick || (flight.estimate.cost.worked > 0 && seconds >= tuning.quick_s) {
            let spread = if is_quick { 0.0 } else { flight.estimate.cost.doubt() };
            let usual = flight.estimate.seconds(tuning);
            let answer =
                Completion { seconds, expected, usual, spread, company, began_at_floor: flight.began_at_floor };
            self.answers.add(&answer, now, tuning);
            self.done.add(usual.min(seconds), DONE_SPAN_S, now);
            self.last_judged = now;
            if is_prompt && (is_quick || seconds >= HIT_SHARE * usual) {
                self.prompt_began = self.prompt_began.max(flight.began);
            }
        }
        company
    }

    pub fn adjust_limit(&mut self, is_strained: bool, now: f64, tuning: &Tuning) {
        // A route that came with the flood was measured beside it, so its responses seem prompt in a crowded application.
        // They are also the most. The few of the familiar routes know better.
        let is_crowded = is_strained && self.familiar.is_late(now);
        if let Some(mut verdict) = self.answers.take_verdict(now, tuning).filter(|_| !self.calibration.is_under_way()) {
            let demand = self.demand.rate(DEMAND_SPAN_S, now) + self.hidden_demand;
            if is_crowded && verdict.pace == Pace::Prompt && !self.capacity.usual.covers(demand) {
                verdict.pace = Pace::Full;
                if self.familiar.began > self.familiar_cut {
                    self.familiar_cut = now;
                    self.capacity.cut(
                        FAMILIAR_CUT * self.capacity.limit.workers.min(verdict.company),
                        self.familiar.seconds,
                        now,
                    );
                }
            }
            self.capacity.apply_verdict(
                verdict,
                Situation {
                    is_queueing: !self.queue.is_empty(),
                    is_strained,
                    demand,
                    done: self.done.rate(DONE_SPAN_S, now),
                    now,
                },
                tuning,
            );
        }
    }

    /// Costs that were measured only under strain may be too high. Then a response that seems prompt shows no free worker.
    pub fn knows_promptness(&self, is_strained: bool) -> bool {
        !is_strained || self.capacity.usual.is_known()
    }

    /// Keeps up what is too costly to keep up with each request.
    pub fn review(&mut self, is_strained: bool, now: f64, tuning: &Tuning) {
        // On shared cores a lucky answer can be prompt while the others are not, and then it shows nothing.
        let (is_prompt, prompt_began) = (self.capacity.is_prompt(), self.prompt_began);
        let is_sure = self.knows_promptness(is_strained);
        self.flights.overtake(|flight| {
            if !is_sure && flight.estimate.is_measured {
                return false;
            }
            let is_overdue = flight.began <= prompt_began && flight.overdue_at <= now;
            is_overdue && ((is_prompt && !is_strained) || flight.began + tuning.long_s <= prompt_began)
        });
        if std::mem::replace(&mut self.reviewed_prompt, prompt_began) < prompt_began {
            let idle = self.flights.find_idle_routes(self.capacity.limit.is_paused(now), now - tuning.long_s, now);
            self.capacity.discount(idle);
        }
        self.flights.review(now, |age| weight_of(age, tuning));
        let (measured, length, _) = self.trend;
        if now - measured >= TREND_S {
            self.trend = (now, self.queue.len(), self.queue.len() < length);
        }
    }

    /// For how long `count` of the counted requests have been overdue. One that may be a long poll never is.
    pub fn stalled_seconds(&self, count: usize, now: f64) -> f64 {
        let mut ordinary = self.flights.iter().filter(|flight| !flight.may_be_long());
        ordinary.nth(count - 1).map_or(0.0, |flight| (now - flight.overdue_at).max(0.0))
    }

    /// Whether far more is in flight than the governor would have let in, as exempt requests can be.
    pub fn is_overrun(&self, tuning: &Tuning) -> bool {
        self.flights.weight() > 2.0 * Class::Front.room(self.capacity.limit.workers, tuning)
    }

    /// Whether requests have been joining the queue for longer than a burst lasts.
    pub fn keeps_coming(&self, tuning: &Tuning) -> bool {
        self.queueing_since.is_some_and(|since| self.last_queued >= since + tuning.standing_s)
    }

    /// Whether on average the application can do what is asked of it, so that a queue is chance and will drain.
    pub fn keeps_up(&self, now: f64) -> bool {
        let is_short = self.queue.len() as f64 * self.capacity.latest.map_or(0.0, |(verdict, _)| verdict.usual)
            <= SHORT_QUEUE_S * self.capacity.limit.workers;
        let demand = self.demand.rate(DEMAND_SPAN_S, now).min(self.latest_demand.rate(LATEST_SPAN_S, now));
        is_short && demand + self.hidden_demand <= KEEPS_UP * self.capacity.work_per_second()
    }

    /// Whether the queue is overload, and not a burst that will drain or a limit that is still too low.
    pub fn queue_stands(&self, now: f64, tuning: &Tuning) -> bool {
        let (_, _, has_shrunk) = self.trend;
        if self.capacity.is_rising(now) || self.queue.is_empty() || (self.keeps_up(now) && !self.is_overrun(tuning)) {
            return false;
        }
        // Where nobody can wait long, the queue stays short, and stands in the application instead.
        let wait = self.queue.iter().map(|one| one.longest_wait).fold(tuning.standing_s, f64::min);
        let work: f64 = self.queue.iter().map(|one| self.expected(&one.estimate, tuning).min(tuning.long_s)).sum();
        let has_waited = self.queue.iter().any(|one| now - one.arrived >= NEARLY * wait);
        (self.keeps_coming(tuning) && has_waited && !has_shrunk && work >= wait * self.capacity.limit.workers)
            || (self.is_overrun(tuning) && self.capacity.limit.is_paused(now))
    }
}

/// The part of a worker's place that a request of so many seconds fills.
fn weight_of(seconds: f64, tuning: &Tuning) -> f64 {
    (seconds / tuning.unnoticed_s).clamp(LEAST_WEIGHT, 1.0)
}
