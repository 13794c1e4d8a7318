//! How much work each group asks for: which routes are the cause, and what is a fair share.
//!
//! Demand is in workers: the application's seconds that are asked for in a second.

use std::sync::Arc;

use super::Tuning;
use super::fading::Fading;
use super::growth::{Growth, SPAN_S};
use super::request::Standing;
use super::table::{Recent, recent};

/// The busiest routes of newcomers that are followed.
const ROUTES_CAP: usize = 1024;
/// The front's own demand must be seen sooner, as nothing else holds it back. So must a route's that could fill the
/// application by itself, or its first seconds would go before everyone else's.
const SHORT_SPAN_S: f64 = 1.0;
/// A route with less than this share of the busiest one's demand is no cause, as far as such routes fit in this many
/// times the room. Otherwise a site's own feed would stand with a flood of a hundred times its size.
const DWARFED_SHARE: f64 = 0.05;
const DWARFED_ROOMS: f64 = 2.0;
/// A flood that solves challenges would go before the visitors on its lesser routes. So a route with this share of the
/// busiest one's growth is then a cause too, room or not.
const KINDRED_SHARE: f64 = 0.15;
/// At each review, the front's share for one client falls or rises by these factors.
const SHARE_FALL: f64 = 0.7;
const SHARE_RISE: f64 = 1.02;

/// The routes that one group of newcomers asks for.
struct RouteDemand {
    /// Over the usual span, and over the short one.
    each: Recent<Arc<str>, (Fading, Fading)>,
    /// A route with this much demand beyond its usual is a cause.
    cause_level: f64,
}

impl RouteDemand {
    fn new() -> Self {
        Self { each: recent(ROUTES_CAP), cause_level: f64::INFINITY }
    }

    /// Fills `room` with the routes whose demand has grown least. Those that do not fit are the cause.
    fn review(&mut self, room: f64, growth: &Growth, is_solving: bool, now: f64) {
        let with_excess = |(route, (demand, _)): (&Arc<str>, &(Fading, Fading))| {
            let rate = demand.rate(SPAN_S, now);
            (rate, excess(rate, growth.usual(route)))
        };
        let mut routes: Vec<(f64, f64)> = self.each.iter().map(with_excess).collect();
        routes.sort_unstable_by(|(_, excess), (_, other)| excess.total_cmp(other));
        let first_over = |mut room: f64| {
            let overflows = |(rate, _): &&(f64, f64)| {
                room -= rate;
                room < 0.0
            };
            routes.iter().find(overflows).map_or(f64::INFINITY, |&(_, excess)| excess)
        };
        let greatest = routes.last().map_or(0.0, |&(_, excess)| excess);
        let dwarfed = (DWARFED_SHARE * greatest).min(first_over(DWARFED_ROOMS * room));
        let level = first_over(room).max(dwarfed);
        let level = if is_solving && level.is_finite() { level.min(KINDRED_SHARE * greatest) } else { level };
        // The level lies a little under that route's excess, which fades until the next review.
        self.cause_level = 0.9 * level;
    }
}

/// What is asked of a route beyond the `usual`. Among routes that have not grown, the least busy still comes first.
fn excess(rate: f64, usual: f64) -> f64 {
    (rate - usual).max(DWARFED_SHARE * rate)
}

pub struct Demand {
    pub growth: Growth,
    /// Apart, so that a swarm that cannot pass does not make a cause of the pages that people read.
    without_pass: RouteDemand,
    with_pass: RouteDemand,
    front: Fading,
    steady_front: Fading,
    search_engines: Fading,
    open_paths: Fading,
    /// The usage, in seconds, above which any client goes last.
    pub share: f64,
    /// The usage above which having come before counts for nothing. It falls while those who did are too many.
    pub front_share: f64,
    /// Those who came before ask for more than their part.
    pub is_front_crowded: bool,
    workers: f64,
}

impl Demand {
    pub fn new() -> Self {
        let (without_pass, with_pass) = (RouteDemand::new(), RouteDemand::new());
        let (front, steady_front, search_engines, open_paths) = Default::default();
        Self {
            growth: Growth::new(),
            without_pass,
            with_pass,
            front,
            steady_front,
            search_engines,
            open_paths,
            share: f64::MAX,
            front_share: f64::MAX,
            is_front_crowded: false,
            workers: f64::MAX,
        }
    }

    /// Counts a newcomer's request for `work` seconds. Returns whether its route was a cause already.
    pub fn add_newcomer(&mut self, route: &Arc<str>, has_pass: bool, work: f64, now: f64) -> bool {
        let group = if has_pass { &mut self.with_pass } else { &mut self.without_pass };
        let (demand, burst) = group.each.get_or_insert_mut_ref(route, Default::default);
        let is_cause = excess(demand.rate(SPAN_S, now), self.growth.usual(route)) >= group.cause_level
            || burst.rate(SHORT_SPAN_S, now) >= self.workers;
        burst.add(work, SHORT_SPAN_S, now);
        demand.add(work, SPAN_S, now);
        is_cause
    }

    pub fn add_front(&mut self, work: f64, now: f64) {
        self.front.add(work, SHORT_SPAN_S, now);
        self.steady_front.add(work, SPAN_S, now);
    }

    /// Takes `work` seconds from the share that is reserved for `standing`, if it has one and any is left.
    pub fn take_reserved(&mut self, standing: Standing, work: f64, room: f64, now: f64) -> bool {
        let taken = match standing {
            Standing::SearchEngine => &mut self.search_engines,
            Standing::OpenPath => &mut self.open_paths,
            _ => return false,
        };
        let is_left = taken.rate(SPAN_S, now) < room;
        if is_left {
            taken.add(work, SPAN_S, now);
        }
        is_left
    }

    /// `workers` is the application's capacity, and `page` the seconds of an ordinary page. The flood `is_solving` if most
    /// challenges come back solved.
    pub fn review(&mut self, workers: f64, page: f64, is_queueing: bool, is_solving: bool, now: f64, tuning: &Tuning) {
        let left = tuning.front_share * workers - self.steady_front.rate(SPAN_S, now);
        let room = left.max(tuning.bystander_share * workers);
        self.without_pass.review(room, &self.growth, is_solving, now);
        self.with_pass.review(room, &self.growth, is_solving, now);
        self.share = (tuning.client_share * workers * tuning.usage_s).max(tuning.share_pages * page);
        let is_crowded = is_queueing && self.front.rate(SHORT_SPAN_S, now) > tuning.front_share * workers;
        (self.is_front_crowded, self.workers) = (is_crowded, workers);
        let factor = if is_crowded { SHARE_FALL } else { SHARE_RISE };
        self.front_share = (self.front_share * factor).min(self.share).max(page / 2.0);
    }
}
