//! Ends each wait: with a place, a challenge or a refusal.

use super::Governor;
use super::queue::Candidate;
use super::rank::Class;
use super::report::Counts;
use super::request::{Decision, Ticket};

impl Governor {
    pub(super) fn admit(&mut self, candidate: Candidate, now: f64) {
        self.counts(&candidate).served += 1;
        if candidate.estimate.is_quick() {
            return self.quick.admit(candidate, now, &self.tuning);
        }
        let activity = self.clients.activity(&candidate.client);
        (activity.admitted, activity.first_admitted) = (Some(now), activity.first_admitted.or(Some(now)));
        self.routes.meet(&candidate.names);
        self.working.admit(candidate, now, &self.tuning);
    }

    /// Gives the free places to those who wait.
    pub(super) fn let_in(&mut self, is_quick: bool, now: f64) {
        let is_strained = self.is_strained();
        let lane = if is_quick { &mut self.quick } else { &mut self.working };
        lane.adjust_limit(is_strained, now, &self.tuning);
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

    pub(super) fn end_waits(&mut self, is_quick: bool, now: f64) {
        let is_over = |one: &&Candidate| now - one.arrived >= self.patience(one).min(one.longest_wait);
        let over: Vec<Ticket> = self.lane(is_quick).queue.iter().filter(is_over).map(|one| one.ticket).collect();
        for ticket in over {
            let Some(candidate) = self.lane_mut(is_quick).queue.remove(ticket) else { continue };
            if self.goes_in_regardless(&candidate, now) {
                self.decisions.push((ticket, Decision::Admit));
                self.admit(candidate, now);
            } else {
                self.turn_away(candidate, now);
            }
        }
    }

    /// One that deserved to wait longer, and cannot, waits in the application instead, as far as that is bearable.
    fn goes_in_regardless(&self, candidate: &Candidate, now: f64) -> bool {
        let (lane, class) = (self.lane(candidate.estimate.is_quick()), candidate.rank.class);
        let is_overrun = |rooms| lane.flights.weight() > rooms * Class::Front.room(lane.limit.workers, &self.tuning);
        match (self.is_strained(), class) {
            _ if now - candidate.arrived >= self.patience(candidate) => false,
            _ if candidate.must_be_kept => true,
            (false, Class::Front) => true,
            (false, _) => {
                !(lane.flights.weight() > Class::Bystander.room(lane.limit.workers, &self.tuning)
                    && lane.keeps_coming(&self.tuning))
            }
            (true, Class::Front) => !is_overrun(2.0),
            (true, _) => !class.is_back() && !candidate.can_be_challenged && !is_overrun(1.0),
        }
    }

    /// How long `candidate` waits before it is turned away.
    fn patience(&self, candidate: &Candidate) -> f64 {
        let (tuning, is_back) = (&self.tuning, candidate.rank.class.is_back());
        match (candidate.can_be_challenged, is_back) {
            _ if candidate.must_be_kept => tuning.form_wait_s,
            _ if !self.is_strained() => tuning.wait_s,
            (true, true) => tuning.challenge_after_s,
            (true, false) => 2.0 * tuning.challenge_after_s,
            (false, true) => tuning.back_wait_s,
            (false, false) => tuning.wait_s,
        }
    }

    pub(super) fn turn_away(&mut self, candidate: Candidate, now: f64) {
        self.note_strain(now);
        if candidate.can_be_challenged {
            self.counts(&candidate).challenged += 1;
            self.clients.activity(&candidate.client).was_challenged = true;
            self.decisions.push((candidate.ticket, Decision::Challenge));
        } else {
            self.counts(&candidate).shed += 1;
            self.decisions.push((candidate.ticket, Decision::Shed));
        }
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
