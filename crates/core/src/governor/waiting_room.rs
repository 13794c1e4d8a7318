//! Decides who is offered a challenge when there is not room for all who would solve one.
//!
//! A challenge is a promise: whoever solves it should be served. So there are only as many as the application can keep.
//! The others get the busy page at once, which tries again by itself, and those who have waited longest come first.

use super::fading::Fading;

/// A solved challenge comes back within about this many seconds.
const SOLVING_S: f64 = 1.0;
/// The share of the challenges that are solved is that of about this many seconds.
const SPAN_S: f64 = 5.0;
/// Fewer solved challenges than this are the visitors' own.
const FEWEST_SOLVED: f64 = 5.0;
/// The longer those who have solved one must wait, the fewer are invited, and none when that is this many seconds.
const FULL_WAIT_S: f64 = 1.5;
/// The invitations take this many seconds to return in full. If they came back at once, a new crowd would solve in vain.
const REOPENING_S: f64 = 10.0;
/// While challenges go unused, the wait that earns one halves in this many seconds, and it falls by as many.
const EASING_S: f64 = 1.0;

#[derive(Default)]
pub struct WaitingRoom {
    challenged: Fading,
    solved: Fading,
    /// The application's seconds that those who were just challenged are likely to come back for.
    promised: Fading,
    /// The workers that are left for them, and the share of all workers that is held back.
    room: f64,
    withheld: f64,
    /// The seconds for which someone must have waited to be challenged.
    least_wait: f64,
    /// Since the last review, someone has been refused who had waited that long.
    has_refused: bool,
    reviewed: f64,
}

impl WaitingRoom {
    /// Whether to challenge someone at the back who was first refused `waited` seconds ago.
    pub fn offers_challenge(&mut self, waited: f64, now: f64) -> bool {
        if waited < self.least_wait {
            return false;
        }
        if self.promised.rate(SOLVING_S, now) >= self.room {
            self.has_refused = true;
            return false;
        }
        true
    }

    pub fn solved_share(&self, now: f64) -> f64 {
        ((self.solved.sum(SPAN_S, now) + 1.0) / (self.challenged.sum(SPAN_S, now) + 1.0)).min(1.0)
    }

    pub fn are_most_solved(&self, now: f64) -> bool {
        self.solved.sum(SPAN_S, now) >= FEWEST_SOLVED.max(self.challenged.sum(SPAN_S, now) / 2.0)
    }

    pub fn note_challenge(&mut self, work: f64, now: f64) {
        self.promised.add(work * self.solved_share(now), SOLVING_S, now);
        self.challenged.add(1.0, SPAN_S, now);
    }

    pub fn note_solved(&mut self, now: f64) {
        self.solved.add(1.0, SPAN_S, now);
    }

    /// `solver_wait` is the longest that someone who has solved a challenge is waiting now.
    pub fn review(&mut self, workers: f64, solver_wait: f64, now: f64) {
        let elapsed = (now - std::mem::replace(&mut self.reviewed, now)).clamp(0.0, EASING_S);
        let needed = (solver_wait / FULL_WAIT_S).min(1.0);
        self.withheld = needed.max(self.withheld - elapsed / REOPENING_S);
        self.room = workers * (1.0 - self.withheld);
        if std::mem::take(&mut self.has_refused) {
            self.least_wait += 2.0 * elapsed;
        } else if self.promised.rate(SOLVING_S, now) < self.room / 2.0 {
            self.least_wait = (self.least_wait * 0.5_f64.powf(elapsed / EASING_S) - elapsed).max(0.0);
        }
    }
}
