//! Keeps an application up under any load, and serves its real visitors first.
//!
//! It limits the requests that the application works on at once. It finds that limit, and what each route
//! costs, from the times of the responses. While there is room it does nothing. When there is not, requests
//! wait in order of rank, and those that wait too long are challenged or shed. It never bans.
//!
//! Times are seconds on any clock that does not go back.
//!
//! ```
//! use botbuster_core::governor::{Decision, Governor, Outcome, Request, Tuning};
//!
//! let mut governor = Governor::new(Tuning::default());
//! let (ticket, decision) = governor.arrive(&Request::new("192.0.2.1".into(), b"GET", b"/news"), 0.0);
//! assert_eq!(decision, Decision::Admit);
//! governor.finish(ticket, Outcome::Answered(0.08), 0.08);
//!
//! // Every 25 ms or so, and after each `finish`, see what became of those that were told to wait.
//! governor.advance(0.1);
//! assert!(governor.take_decisions().is_empty());
//! ```

mod answers;
mod bulkhead;
mod calibration;
mod capacity;
mod clients;
mod cost;
mod delay;
mod demand;
mod fading;
mod flights;
mod growth;
mod lane;
mod limit;
mod past;
mod queue;
mod rank;
mod ranking;
mod report;
mod request;
mod route_name;
mod routes;
mod slow;
mod slowness;
mod snapshot;
mod table;
mod tuning;
mod usual;
mod waiting;
mod waiting_room;
mod weighing;
mod words;

use bulkhead::Bulkhead;
use clients::Clients;
use demand::Demand;
use lane::Lane;
use past::PastRequests;
use report::RecentAnswers;
pub use report::{BusyRoute, Counts, Occupancy, Report};
use request::LONGEST_S;
pub use request::{Credential, Decision, Outcome, Request, Standing, Ticket};
use routes::Routes;
pub use snapshot::RestoreError;
pub use tuning::Tuning;
use waiting_room::WaitingRoom;

use crate::Client;

/// The demand is reviewed this often, in seconds.
const REVIEW_S: f64 = 0.1;
/// With no timed response from a worker for this many seconds, quick responses are all that shows a free one.
const ONLY_QUICK_S: f64 = 30.0;

/// The governor of one application.
pub struct Governor {
    tuning: Tuning,
    routes: Routes,
    clients: Clients,
    demand: Demand,
    /// For requests that need a worker, or may.
    working: Lane,
    /// For routes that were measured to need none.
    quick: Lane,
    /// Requests that take seconds wait here, and are in the working lane once they are in flight.
    bulkhead: Bulkhead,
    waiting_room: WaitingRoom,
    /// While there is strain, when it will be over if nobody else is turned away.
    strained_until: Option<f64>,
    /// When the last strain began.
    onset: f64,
    decisions: Vec<(Ticket, Decision)>,
    tickets: u64,
    reviewed: f64,
    known: Counts,
    new: Counts,
    recent: RecentAnswers,
    past: PastRequests,
}

impl Governor {
    /// A governor that knows nothing of its application.
    pub fn new(tuning: Tuning) -> Self {
        Self {
            routes: Routes::new(),
            clients: Clients::new(),
            demand: Demand::new(),
            working: Lane::new(),
            quick: Lane::new(),
            bulkhead: Bulkhead::new(),
            waiting_room: WaitingRoom::default(),
            strained_until: None,
            onset: f64::NEG_INFINITY,
            decisions: Vec::new(),
            tickets: 0,
            reviewed: f64::NEG_INFINITY,
            known: Counts::default(),
            new: Counts::default(),
            recent: RecentAnswers::default(),
            past: PastRequests::default(),
            tuning,
        }
    }

    /// Decides on a request that has just come: [`Decision::Admit`] or [`Decision::Wait`].
    pub fn arrive(&mut self, request: &Request<'_>, now: f64) -> (Ticket, Decision) {
        let candidate = self.rank(request, now);
        let (ticket, is_quick, is_strained) = (candidate.ticket, candidate.estimate.is_quick(), self.is_strained());
        let lane = self.lane(is_quick);
        let is_slow = self.needs_bulkhead(&candidate, now);
        let is_past_bulkhead =
            !is_slow || (self.bulkhead.queue.is_next(&candidate) && self.bulkhead.has_room(&candidate));
        let never_waits = request.standing == Standing::Exempt || lane.needs_no_place(&candidate);
        if never_waits || (is_past_bulkhead && lane.is_turn_of(&candidate, now, &self.tuning)) {
            self.admit(candidate, now);
            return (ticket, Decision::Admit);
        }
        let queue = if is_slow { &mut self.bulkhead.queue } else { self.lane_mut(is_quick).join_queue(now) };
        queue.push(candidate, is_strained);
        if queue.len() > queue::CAP
            && let Some(last) = queue.pop_last()
        {
            self.turn_away(last, now);
        }
        (ticket, Decision::Wait)
    }

    /// Takes the end of a request that was admitted, or of one whose client left while it waited.
    pub fn finish(&mut self, ticket: Ticket, outcome: Outcome, now: f64) {
        self.bulkhead.queue.remove(ticket);
        for is_quick in [false, true] {
            let lane = if is_quick { &mut self.quick } else { &mut self.working };
            if outcome == Outcome::Abandoned && lane.abandon(ticket, &self.tuning) {
                return;
            }
            if let Some((flight, was_overtaken)) = lane.flights.remove(ticket) {
                match outcome {
                    Outcome::Answered(seconds @ 0.0..=LONGEST_S) => {
                        self.weigh(&flight, was_overtaken, seconds, true, now)
                    }
                    Outcome::Failed(seconds @ 0.0..=LONGEST_S) => {
                        self.weigh(&flight, was_overtaken, seconds, false, now)
                    }
                    Outcome::Error => self.recent.count(false, now),
                    _ => {}
                }
            } else if lane.queue.remove(ticket).is_none() {
                continue;
            }
            return self.let_in(is_quick, now);
        }
    }

    /// Lets time pass. Those who wait get their decisions no more punctually than this is called.
    pub fn advance(&mut self, now: f64) {
        self.strained_until = self.strained_until.filter(|&until| now < until);
        if now - self.working.last_judged >= ONLY_QUICK_S && !self.working.capacity.limit.is_paused(now) {
            self.working.prompt_began = self.working.prompt_began.max(self.quick.prompt_began);
        }
        for is_quick in [false, true] {
            if is_quick { &mut self.quick } else { &mut self.working }.review(
                self.strained_until.is_some(),
                now,
                &self.tuning,
            );
            self.let_in(is_quick, now);
            if !self.is_strained() && self.lane(is_quick).queue_stands(now, &self.tuning) {
                self.note_strain(now);
            }
        }
        self.end_waits(now);
        if now - self.reviewed >= REVIEW_S {
            for flight in self.working.flights.begun_before(now).filter(|flight| !flight.estimate.is_measured) {
                self.routes.presume(&flight.names, now - flight.began);
            }
            self.find_hidden_work(now);
            self.review_bulkhead(now);
            self.review_waiting_room(now);
            self.calibrate(now);
            let is_queueing = !self.working.queue.is_empty();
            let (workers, is_solving) =
                (self.working.capacity.work_per_second(), self.waiting_room.are_most_solved(now));
            self.demand.review(workers, self.page_seconds(), is_queueing, is_solving, now, &self.tuning);
            self.reviewed = now;
        }
    }

    /// What has been decided since the last call, for requests that were told to wait.
    pub fn take_decisions(&mut self) -> Vec<(Ticket, Decision)> {
        std::mem::take(&mut self.decisions)
    }

    /// Takes a page that was served without the application, as from a cache. Its assets and fetches then follow it.
    pub fn note_served(&mut self, request: &Request<'_>, now: f64) {
        let (client, _) = self.clients.identify(request, !self.is_strained(), now, &self.tuning);
        self.clients.activity(&client).served = Some(now);
    }

    /// Whether the sender of `request` counts as an earlier visitor.
    pub fn came_before(&mut self, request: &Request<'_>, now: f64) -> bool {
        self.clients.identify(request, !self.is_strained(), now, &self.tuning).1
    }

    /// Those who have come to count as having come before since the last call, for the other governors of the same site.
    /// The first call gives all.
    pub fn take_new_visitors(&mut self, now: f64) -> Vec<Client> {
        // A strain that is only just beginning would still take the latest back.
        self.clients.take_unshared(now - self.tuning.margin_s - self.tuning.wait_s)
    }

    /// Takes what another governor has given with [`Self::take_new_visitors`].
    pub fn add_visitors(&mut self, clients: &[Client]) {
        clients.iter().for_each(|client| self.clients.adopt(client));
    }

    /// Whether requests are being turned away, or were a few seconds ago.
    pub fn is_strained(&self) -> bool {
        self.strained_until.is_some()
    }

    fn lane(&self, is_quick: bool) -> &Lane {
        if is_quick { &self.quick } else { &self.working }
    }

    fn lane_mut(&mut self, is_quick: bool) -> &mut Lane {
        if is_quick { &mut self.quick } else { &mut self.working }
    }

    fn page_seconds(&self) -> f64 {
        self.routes.site.seconds()
    }
}
