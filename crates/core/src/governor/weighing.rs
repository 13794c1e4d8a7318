//! Learns from the time that requests take.

use super::Governor;
use super::calibration::Calibration;
use super::cost::Timing;
use super::flights::Flight;

/// A quick route's answer that takes this many seconds has queued for a worker.
const QUEUED_S: f64 = 0.5;

impl Governor {
    /// Learns from the time that a request took.
    pub(super) fn weigh(&mut self, flight: &Flight, was_overtaken: bool, seconds: f64, is_success: bool, now: f64) {
        let (tuning, is_quick, is_strained) = (&self.tuning, flight.estimate.is_quick(), self.strained_until.is_some());
        self.recent.count(is_success, now);
        if !self.working.flights.is_idle(&flight.estimate.route) {
            self.routes.add_time(&flight.estimate.route, seconds, now);
        }
        if is_quick && seconds >= QUEUED_S && !self.working.queue.is_empty() {
            self.working.capacity.cut(self.working.flights.weight() / 2.0, seconds, now);
        }
        let lane = if is_quick { &mut self.quick } else { &mut self.working };
        if !is_quick && seconds < tuning.quick_s {
            self.clients.activity(&flight.client).usage.refund(flight.work, tuning.usage_s, now);
        }
        // A later request got past it, so its time was its own.
        let was_overtaken =
            was_overtaken || (lane.knows_promptness(is_strained) && lane.was_left_behind(flight, seconds, tuning));
        let mut is_own_time = was_overtaken;
        if !was_overtaken {
            let company = lane.judge(flight, seconds, is_success, now, tuning);
            is_own_time = lane.capacity.usual.is_light(company)
                || lane.calibration.had_no_queue(flight.began)
                || (!is_strained && lane.queue.is_empty() && !lane.is_overrun(tuning));
            if flight.estimate.is_measured && seconds >= tuning.quick_s {
                if !is_quick && !flight.may_be_long() && flight.estimate.cost.is_trusted() {
                    let expected = lane.expected(&flight.estimate, tuning);
                    self.bulkhead.others.add(seconds, expected, now);
                    if self.demand.growth.usual(&flight.estimate.route) > 0.0 {
                        lane.familiar.add(seconds, expected, now);
                    }
                }
                self.recent.time(seconds, flight.estimate.seconds(tuning), now);
            }
        }
        let unqueued = if is_own_time { seconds } else { lane.capacity.without_queue(seconds) };
        let own_seconds =
            if seconds < tuning.quick_s { Some(seconds) } else { lane.capacity.slowness.remove(unqueued) };
        if let Some(own_seconds) = own_seconds.filter(|_| is_success) {
            let is_strained = is_strained || self.working.capacity.limit.is_paused(now);
            self.routes.learn(
                &flight.names,
                &Timing { seconds, own_seconds, is_certain: is_own_time, is_strained },
                tuning,
            );
        }
    }

    pub(super) fn calibrate(&mut self, now: f64) {
        let (is_strained, lane) = (self.is_strained(), &mut self.working);
        let (is_overloaded, oldest) =
            (is_strained && lane.capacity.limit.is_rising_slowly(now), lane.flights.iter().next());
        let next = lane.calibration.next(
            lane.capacity.usual.is_known(),
            is_overloaded,
            oldest.map(|flight| flight.began),
            now,
        );
        match (std::mem::replace(&mut lane.calibration, next), next) {
            (Calibration::Draining { .. }, Calibration::Measuring { .. }) => self.routes.forget_times(),
            (Calibration::Measuring { .. }, Calibration::Done) => lane.capacity.restart(lane.flights.counted(), now),
            _ => {}
        }
    }

    /// Looks for requests that came in as quick, and are holding workers.
    pub(super) fn find_hidden_work(&mut self, now: f64) {
        self.working.hidden_demand = self.quick.flights.begun_before(now - self.tuning.unnoticed_s).count() as f64;
        if self.working.capacity.limit.is_paused(now)
            && self.working.hidden_demand >= self.working.capacity.limit.workers / 2.0
        {
            self.quick
                .flights
                .begun_before(now - QUEUED_S)
                .for_each(|flight| self.routes.distrust(&flight.estimate.route));
        }
    }
}
