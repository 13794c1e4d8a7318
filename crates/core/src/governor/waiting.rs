//! Ends each wait: with a place, a challenge or a refusal.

use super::Governor;
use super::answers::Completions;
use super::queue::Candidate;
use super::rank::Class;
use super::report::Counts;
use super::request::{Decision, Ticket};

/// The busy page asks again no sooner than after this many seconds.
const EARLIEST_RETRY_S: f64 = 2.0;

impl Governor {
    /// Turns away the last of those that wait, if any do. It is for a caller that is running out of connections.
    pub fn turn_away_last(&mut self, now: f64) {
        let queues = [&mut self.bulkhead.queue, &mut self.working.queue, &mut self.quick.queue];
        let lowest = queues.into_iter().max_by_key(|queue| queue.iter().next_back().map(|last| last.rank));
        if let Some(last) = lowest.and_then(|queue| queue.pop_last()) {
            self.turn_away(last, now);
        }
    }

    pub(super) fn review_waiting_room(&mut self, now: f64) {
        let solvers = self.working.queue.iter().filter(|one| one.has_just_solved);
        let wait = solvers.map(|one| now - one.arrived).fold(0.0, f64::max);
        self.waiting_room.review(self.working.capacity.work_per_second(), wait, now);
    }

    pub(super) fn admit(&mut self, candidate: Candidate, now: f64) {
        self.counts(&candidate).served += 1;
        if candidate.estimate.is_quick() {
            return self.quick.admit(candidate, now, &self.tuning);
        }
        let activity = self.clients.activity(&candidate.client);
        (activity.served, activity.first_admitted) = (Some(now), activity.first_admitted.or(Some(now)));
        activity.refused_since.take_if(|_| candidate.is_page);
        // In calm times nobody is asked for a pass, so a challenge that was solved too late must not count as ignored.
        activity.was_challenged &= self.strained_until.is_some();
        self.bulkhead.held += f64::from(self.needs_bulkhead(&candidate, now));
        self.routes.meet(&candidate.names);
        self.working.admit(candidate, now, &self.tuning);
    }

    /// Gives the free places to those who wait.
    pub(super) fn let_in(&mut self, is_quick: bool, now: f64) {
        let is_strained = self.is_strained();
        let lane = if is_quick { &mut self.quick } else { &mut self.working };
        if !is_quick && self.bulkhead.explains_lateness(now) {
            lane.answers = Completions::default();
        }
        lane.adjust_limit(is_strained, now, &self.tuning);
        while !is_quick && self.let_in_slow(now) {}
        while self
            .lane(is_quick)
            .queue
            .first()
            .is_some_and(|first| self.lane(is_quick).has_room(first, now, &self.tuning))
            && let Some(first) = self.lane_mut(is_quick).queue.pop_first()
        {
            self.decisions.push((first.ticket, Decision::Admit));
            self.admit(first, now);
        }
        let lane = self.lane_mut(is_quick);
        lane.queueing_since = lane.queueing_since.filter(|_| !lane.queue.is_empty());
    }

    pub(super) fn end_waits(&mut self, now: f64) {
        let is_over = |one: &&Candidate| now - one.arrived >= self.patience(one, now).min(one.longest_wait);
        let queues = [&self.working.queue, &self.quick.queue, &self.bulkhead.queue];
        let over: Vec<Ticket> =
            queues.iter().flat_map(|queue| queue.iter().filter(is_over)).map(|one| one.ticket).collect();
        for ticket in over {
            let at_bulkhead = self.bulkhead.queue.remove(ticket);
            let is_slow = at_bulkhead.is_some();
            let in_a_lane = || self.working.queue.remove(ticket).or_else(|| self.quick.queue.remove(ticket));
            let Some(candidate) = at_bulkhead.or_else(in_a_lane) else { continue };
            if (!is_slow || candidate.must_be_kept) && self.is_admitted_over_limit(&candidate, now) {
                self.decisions.push((ticket, Decision::Admit));
                self.admit(candidate, now);
            } else {
                self.turn_away(candidate, now);
            }
        }
    }

    /// One that deserved to wait longer, and cannot, waits in the application instead, as far as that is bearable.
    fn is_admitted_over_limit(&self, candidate: &Candidate, now: f64) -> bool {
        let (lane, class) = (self.lane(candidate.estimate.is_quick()), candidate.rank.class);
        let is_overrun =
            |rooms| lane.flights.weight() > rooms * Class::Front.room(lane.capacity.limit.workers, &self.tuning);
        match (self.is_strained(), class) {
            _ if now - candidate.arrived >= self.patience(candidate, now) => false,
            _ if candidate.must_be_kept => true,
            (false, Class::Front) => true,
            (false, _) => {
                !(lane.flights.weight() > Class::Bystander.room(lane.capacity.limit.workers, &self.tuning)
                    && lane.keeps_coming(&self.tuning))
            }
            (true, Class::Front) => !is_overrun(2.0),
            (true, _) => !class.is_back() && !candidate.can_be_challenged && !is_overrun(1.0),
        }
    }

    /// How long `candidate` waits before it is turned away.
    fn patience(&self, candidate: &Candidate, now: f64) -> f64 {
        let (tuning, is_back) = (&self.tuning, candidate.rank.class.is_back());
        match (candidate.can_be_challenged, is_back) {
            _ if candidate.must_be_kept => tuning.form_wait_s,
            _ if !self.is_strained() || candidate.has_just_solved => tuning.wait_s,
            (true, _) if self.lane(candidate.estimate.is_quick()).keeps_up(now) => tuning.wait_s / 2.0,
            (true, true) => tuning.challenge_after_s,
            (true, false) => 2.0 * tuning.challenge_after_s,
            (false, true) => tuning.back_wait_s,
            (false, false) => tuning.wait_s,
        }
    }

    pub(super) fn turn_away(&mut self, candidate: Candidate, now: f64) {
        self.note_strain(now);
        if candidate.can_be_challenged && self.may_be_challenged(&candidate, now) {
            self.waiting_room.note_challenge(candidate.work, now);
            self.counts(&candidate).challenged += 1;
            self.clients.activity(&candidate.client).was_challenged = true;
            self.decisions.push((candidate.ticket, Decision::Challenge));
        } else {
            self.counts(&candidate).shed += 1;
            if candidate.is_page {
                let activity = self.clients.activity(&candidate.client);
                activity.refused_since.get_or_insert(now);
                activity.retry_is_free = Some(now + EARLIEST_RETRY_S);
            }
            self.decisions.push((candidate.ticket, Decision::Shed));
        }
    }

    fn may_be_challenged(&mut self, candidate: &Candidate, now: f64) -> bool {
        let may_be_challenged = candidate.is_visiting
            || !candidate.rank.class.is_back()
            || self.waiting_room.offers_challenge(candidate.waited, now);
        if !may_be_challenged {
            // Its route is no less the cause among those with a pass, only because it has been kept from getting one.
            let work = candidate.work * self.waiting_room.solved_share(now);
            self.demand.add_newcomer(&candidate.estimate.route, true, work, now);
        }
        may_be_challenged
    }

    pub(super) fn note_strain(&mut self, now: f64) {
        if self.strained_until.replace(now + self.tuning.relief_s).is_none() {
            let onset = [&self.working, &self.quick].iter().filter_map(|lane| lane.queueing_since).fold(now, f64::min);
            self.onset = onset;
            self.clients.forget_those_since(onset - self.tuning.margin_s);
        }
    }

    fn counts(&mut self, candidate: &Candidate) -> &mut Counts {
        if candidate.came_before { &mut self.known } else { &mut self.new }
    }
}
