//! How the application and its visitors are doing.

use super::Governor;
use super::fading::Fading;

const BUSY_ROUTES: usize = 5;
/// Fewer overdue files than this are only large.
const STALLED_FILES: usize = 3;
/// Recent answers are those of about this many seconds.
const SPAN_S: f64 = 5.0;

/// What became of one group's requests, since the governor was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Sent to the application.
    pub served: u64,
    /// Given a challenge for want of room.
    pub challenged: u64,
    /// Turned away.
    pub shed: u64,
}

/// A route that has taken much of the application's time of late.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BusyRoute {
    /// Such as `GET /git/snapshot/*.gz`. It holds only letters, digits and plain punctuation.
    pub name: String,
    /// Its share of the time.
    pub share: f64,
    /// What one request usually takes.
    pub seconds: f64,
}

/// The governor's view at one moment.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// Requests are being turned away, or were a few seconds ago.
    pub is_strained: bool,
    /// How many requests the application is thought to work on at once.
    pub limit: f64,
    /// Requests that the application has now.
    pub in_flight: usize,
    /// Requests that wait for a place.
    pub waiting: usize,
    /// The mean seconds of the recent answers that needed a worker, if there were any.
    pub recent_seconds: Option<f64>,
    /// What the same answers usually take.
    pub usual_seconds: Option<f64>,
    /// About how many recent requests were answered.
    pub recent_answers: f64,
    /// About how many failed.
    pub recent_failures: f64,
    /// For how many seconds the oldest request has been overdue, with no later one answered promptly.
    pub stalled_seconds: f64,
    /// The requests of those who came before the strain.
    pub known: Counts,
    /// The requests of all others.
    pub new: Counts,
    /// The routes that took the application's time, the busiest first.
    pub routes: Vec<BusyRoute>,
    /// The routes whose demand has grown since calm times, served or not, each with its share of all that growth.
    pub causes: Vec<BusyRoute>,
}

/// How full the application is at one moment.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Occupancy {
    /// The workers that the requests in flight fill.
    pub busy: f64,
    /// How many the application is thought to have.
    pub limit: f64,
    /// Whether its latest responses took no longer than usual.
    pub is_prompt: bool,
    /// The seconds that a request has waited now, at most.
    pub longest_wait: f64,
}

/// What a [`Report`] says of recent responses.
#[derive(Default)]
pub(super) struct RecentAnswers {
    answers: Fading,
    failures: Fading,
    timed: Fading,
    seconds: Fading,
    usual_seconds: Fading,
}

impl RecentAnswers {
    pub fn count(&mut self, is_success: bool, now: f64) {
        if is_success { &mut self.answers } else { &mut self.failures }.add(1.0, SPAN_S, now);
    }

    pub fn time(&mut self, seconds: f64, usual_seconds: f64, now: f64) {
        self.timed.add(1.0, SPAN_S, now);
        self.seconds.add(seconds, SPAN_S, now);
        self.usual_seconds.add(usual_seconds, SPAN_S, now);
    }

    pub fn report(&self, now: f64) -> Report {
        /// What is left of one response after three spans.
        const FADED: f64 = 0.05;
        let timed = self.timed.sum(SPAN_S, now);
        let mean = |sum: &Fading| (timed >= FADED).then(|| sum.sum(SPAN_S, now) / timed);
        Report {
            recent_seconds: mean(&self.seconds),
            usual_seconds: mean(&self.usual_seconds),
            recent_answers: self.answers.sum(SPAN_S, now),
            recent_failures: self.failures.sum(SPAN_S, now),
            ..Report::default()
        }
    }
}

impl Governor {
    /// Whether a request would go in at once. It is quick enough to ask for each request.
    pub fn has_room(&self) -> bool {
        let is_queueing = !self.working.queue.is_empty() || !self.quick.queue.is_empty();
        !is_queueing && self.working.flights.weight() + 1.0 <= self.working.capacity.limit.workers.max(1.0)
    }

    /// It looks through the requests that wait.
    pub fn occupancy(&self, now: f64) -> Occupancy {
        let waiting = self.working.queue.iter().chain(self.quick.queue.iter());
        Occupancy {
            busy: self.working.flights.weight(),
            limit: self.working.capacity.limit.workers,
            is_prompt: self.working.capacity.is_prompt(),
            longest_wait: waiting.map(|one| now - one.arrived).fold(0.0, f64::max),
        }
    }

    /// How things stand. It looks through every route, so ask about once a second.
    pub fn report(&self, now: f64) -> Report {
        let lanes = [&self.working, &self.quick];
        Report {
            is_strained: self.is_strained(),
            limit: self.working.capacity.limit.workers,
            in_flight: lanes.iter().map(|lane| lane.flights.len()).sum(),
            waiting: lanes.iter().map(|lane| lane.queue.len()).sum::<usize>() + self.bulkhead.queue.len(),
            stalled_seconds: self.working.stalled_seconds(1, now).max(self.quick.stalled_seconds(STALLED_FILES, now)),
            known: self.known,
            new: self.new,
            routes: self.busiest(self.routes.times(now).filter(|&(_, time)| time >= self.tuning.quick_s).collect()),
            causes: self.busiest(self.demand.growth.excesses(now).collect()),
            ..self.recent.report(now)
        }
    }

    fn busiest(&self, mut amounts: Vec<(&str, f64)>) -> Vec<BusyRoute> {
        amounts
            .sort_unstable_by(|(name, amount), (other_name, other)| other.total_cmp(amount).then(name.cmp(other_name)));
        let all: f64 = amounts.iter().map(|(_, amount)| amount).sum();
        let busy = |&(name, amount): &(&str, f64)| {
            let cost = self.routes.cost_of(name);
            let seconds = if cost.is_quick() { self.tuning.quick_s } else { cost.seconds() };
            BusyRoute { name: name.into(), share: amount / all, seconds }
        };
        amounts.iter().take(BUSY_ROUTES).map(busy).collect()
    }
}
