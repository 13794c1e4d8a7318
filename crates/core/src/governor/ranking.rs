//! Finds what is known of a request and its sender, gives it its rank, and charges it.

use super::Governor;
use super::lane::UNMEASURED_TIMES;
use super::queue::Candidate;
use super::rank::{Class, Rank, SenderHistory};
use super::request::{Request, Ticket};
use super::route_name::{RouteNames, UPLOAD};
use super::routes::Estimate;

impl Governor {
    /// Ranks `request`, and charges it to its client and its group.
    pub(super) fn rank(&mut self, request: &Request<'_>, now: f64) -> Candidate {
        let names = RouteNames::of(if request.is_upload { UPLOAD.as_bytes() } else { request.method }, request.target);
        let mut estimate = self.routes.estimate(&names);
        if estimate.cost.seconds() >= self.tuning.long_s {
            estimate.route = self.working.flights.idle_route_among(&names).unwrap_or(estimate.route);
        }
        // However quick its like were, a slow client can make this one long. It is not charged for that.
        estimate.is_measured &= !request.is_upload;
        let (page, tuning) = (self.page_seconds(), &self.tuning);
        let work = if request.is_upload && estimate.cost.worked == 0 { page } else { self.work(&estimate) };
        let (client, came_before) = self.clients.identify(request, self.strained_until.is_none(), now, tuning);
        let activity = self.clients.activity(&client);
        let usage = activity.usage.sum(tuning.usage_s, now);
        // The page that was challenged has been charged already.
        let is_return = request.has_pass && std::mem::take(&mut activity.was_challenged);
        // So has one that was refused, and whose busy page now asks again.
        let is_retry = request.is_page && activity.retry_is_free.take().is_some_and(|from| now >= from);
        activity.usage.add(if is_return || is_retry { 0.0 } else { work }, tuning.usage_s, now);
        let sender = SenderHistory {
            came_before,
            was_let_in: activity.first_admitted.is_some(),
            was_served: activity.served.is_some(),
            has_just_solved: is_return,
            waited: activity.refused_since.map_or(0.0, |since| now - since),
            was_let_in_early: activity.first_admitted.is_some_and(|first| first < self.onset),
            is_loading_a_page: activity.is_loading_a_page(now),
            was_challenged: activity.was_challenged,
            pages: usage / page,
            is_over_share: usage > self.demand.share,
            is_over_front_share: usage > self.demand.front_share,
        };
        // A group is charged the mean, since what its requests really took comes too late to matter.
        let mean_work = if estimate.is_quick() { work } else { work * f64::from(1.0 - estimate.cost.quick_share) };
        let reserved = tuning.reserved_share * self.working.capacity.work_per_second();
        let rank = if sender.has_a_place(request) {
            self.demand.add_front(mean_work, now);
            Rank::in_front(request, &sender, self.demand.is_front_crowded)
        } else if self.demand.take_reserved(request.standing, mean_work, reserved, now) {
            Rank::FRONT
        } else {
            // A route that the calm times did not show may cost anything.
            let feared_work = if estimate.is_measured || !self.working.capacity.usual.is_known() {
                mean_work
            } else {
                UNMEASURED_TIMES * mean_work
            };
            let is_cause = self.demand.add_newcomer(&estimate.route, request.has_pass, feared_work, now);
            Rank::behind(request, &sender, is_cause)
        };
        if is_return {
            self.waiting_room.note_solved(now);
        } else {
            let is_calm = !self.is_strained() && self.working.queue.is_empty();
            self.demand.growth.add(&estimate.route, mean_work, is_calm, now);
            self.lane_mut(estimate.is_quick()).note_demand(mean_work, estimate.is_measured, now);
        }
        self.tickets += 1;
        let must_be_kept = request.is_form() && (came_before || sender.was_let_in) && !sender.is_over_share;
        Candidate {
            ticket: Ticket(self.tickets),
            client,
            could_be_poll: request.is_upload || (!request.is_page && !names.is_download),
            names,
            estimate,
            work,
            rank,
            came_before,
            is_page: request.is_page,
            can_be_challenged: request.is_page && !request.has_pass && rank.class != Class::Member,
            has_just_solved: is_return,
            is_visiting: came_before || sender.was_let_in,
            waited: sender.waited,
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
