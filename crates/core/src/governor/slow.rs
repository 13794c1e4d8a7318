//! Which requests stand at the bulkhead, and what it is told of the others.

use super::Governor;
use super::bulkhead::PRESUMED_S;
use super::flights::Flight;
use super::queue::Candidate;
use super::request::Decision;
use super::route_name::RouteNames;
use super::routes::Estimate;

/// A quicker request is held up if it is next, and has waited this many seconds.
const WAITED_S: f64 = 0.3;

impl Governor {
    fn takes_seconds(&self, estimate: &Estimate, names: &RouteNames, age: f64) -> bool {
        let is_slow = match estimate.is_measured {
            true => !estimate.is_quick() && estimate.cost.seconds() >= self.tuning.long_s,
            false => names.is_download || estimate.cost.seconds().max(age) >= PRESUMED_S,
        };
        is_slow && !self.working.flights.is_idle(&estimate.route)
    }

    pub(super) fn needs_bulkhead(&self, candidate: &Candidate, now: f64) -> bool {
        // Where answers are read from a log, one that has fallen behind makes every request seem slow. A request that
        // cannot wait would then be refused on a healthy site.
        let may_be_the_log = candidate.longest_wait.is_finite()
            && !candidate.names.is_download
            && !self.is_strained()
            && self.bulkhead.others.is_quiet(now);
        (!candidate.could_be_poll || self.bulkhead.was_hit(now))
            && !may_be_the_log
            && self.takes_seconds(&candidate.estimate, &candidate.names, 0.0)
    }

    pub(super) fn review_bulkhead(&mut self, now: f64) {
        let is_slow = |flight: &&Flight| self.takes_seconds(&flight.estimate, &flight.names, now - flight.began);
        let (mut slow, mut held, was_hit) = (0.0, 0.0, self.bulkhead.was_hit(now));
        for flight in self.working.flights.begun_before(f64::INFINITY).filter(is_slow) {
            slow += 1.0;
            held += f64::from(was_hit || !flight.could_be_poll);
        }
        let (limit, stalled) = (self.working.capacity.limit.workers, self.working.stalled_seconds(1, now));
        self.bulkhead.held = held;
        let has_waited = self.working.queue.first().is_some_and(|first| now - first.arrived >= WAITED_S);
        let is_crowded_out = has_waited && held == slow && self.working.capacity.limit.is_paused(now);
        self.bulkhead.review(slow, limit, stalled > 0.0 || is_crowded_out, self.is_strained(), now);
        if stalled > 0.0 || self.bulkhead.others.is_late(now) {
            self.working.flights.doubt_growing_routes(now);
        }
    }

    /// Lets in the first that waits at the bulkhead, if it has a place there and its turn for a worker has come.
    pub(super) fn let_in_slow(&mut self, now: f64) -> bool {
        let may_go =
            |first: &Candidate| self.bulkhead.has_room(first) && self.working.is_turn_of(first, now, &self.tuning);
        let Some(first) =
            self.bulkhead.queue.first().is_some_and(may_go).then(|| self.bulkhead.queue.pop_first()).flatten()
        else {
            return false;
        };
        self.decisions.push((first.ticket, Decision::Admit));
        self.admit(first, now);
        true
    }
}
