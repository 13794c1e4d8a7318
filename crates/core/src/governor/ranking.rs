//! Finds what is known of a request and its sender, gives it its rank, and charges it.

use super::Governor;
use super::queue::Candidate;
use super::rank::{Rank, Sender};
use super::request::{Request, Ticket};
use super::route_name::RouteNames;
use super::routes::Estimate;

impl Governor {
    /// Ranks `request`, and charges it to its client and its group.
    pub(super) fn rank(&mut self, request: &Request<'_>, now: f64) -> Candidate {
        let names = RouteNames::of(request.method, request.target);
        let mut estimate = self.routes.estimate(&names);
        if estimate.cost.seconds() >= self.tuning.long_s {
            estimate.route = self.working.flights.idle_route_among(&names).unwrap_or(estimate.route);
        }
        let (work, page, tuning) = (self.work(&estimate), self.page_seconds(), &self.tuning);
        let came_before = self.clients.meet(&request.client, self.strained_until.is_none(), now, tuning);
        let activity = self.clients.activity(&request.client);
        let usage = activity.usage.sum(tuning.usage_s, now);
        // The page that was challenged has been charged already.
        let is_return = request.has_pass && std::mem::take(&mut activity.was_challenged);
        activity.usage.add(if is_return { 0.0 } else { work }, tuning.usage_s, now);
        let sender = Sender {
            came_before,
            was_let_in: activity.admitted.is_some(),
            was_let_in_early: activity.first_admitted.is_some_and(|first| first < self.onset),
            is_loading_a_page: activity.is_loading_a_page(now),
            was_challenged: activity.was_challenged,
            pages: usage / page,
            is_over_share: usage > self.demand.share,
            is_over_front_share: usage > self.demand.front_share,
        };
        // A group is charged the mean, since what its requests really took comes too late to matter.
        let mean_work = if estimate.is_quick() { work } else { work * f64::from(1.0 - estimate.cost.quick_share) };
        let reserved = tuning.reserved_share * self.working.limit.capacity();
        let rank = if sender.has_a_place(request) {
            self.demand.add_front(mean_work, now);
            Rank::FRONT
        } else if self.demand.take_reserved(request.standing, mean_work, reserved, now) {
            Rank::FRONT
        } else {
            Rank::behind(request, &sender, self.demand.add_newcomer(&estimate.route, request.has_pass, mean_work, now))
        };
        if !is_return {
            self.lane_mut(estimate.is_quick()).note_demand(mean_work, estimate.is_measured, now);
        }
        self.tickets += 1;
        let must_be_kept = request.is_form() && (came_before || sender.was_let_in) && !sender.is_over_share;
        Candidate {
            ticket: Ticket(self.tickets),
            client: request.client.clone(),
            names,
            estimate,
            work,
            rank,
            came_before,
            can_be_challenged: request.is_page && !request.has_pass,
            must_be_kept,
            arrived: now,
            longest_wait: request.longest_wait,
        }
    }

    /// The seconds of a worker that a request is charged.
    fn work(&self, estimate: &Estimate) -> f64 {
        /// A file still costs a connection and its bytes: this share of a page.
        const QUICK_PAGES: f64 = 0.01;
        if estimate.is_quick() || self.working.flights.is_idle(&estimate.route) {
            QUICK_PAGES * self.page_seconds()
        } else {
            estimate.cost.seconds()
        }
    }
}
