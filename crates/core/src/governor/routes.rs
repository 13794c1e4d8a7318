//! What each route costs, and which routes take the application's time.

use std::sync::Arc;

use super::Tuning;
use super::cost::{Cost, Timing};
use super::fading::Fading;
use super::route_name::RouteNames;
use super::table::Segmented;

/// Routes that are remembered: so many new ones, and so many trusted ones.
const CAP: usize = 4096;
/// Stands for every route that has not been answered yet.
pub const OTHERS: &str = "other routes";
/// The time that a route has taken fades over this many seconds.
const TIME_SPAN_S: f64 = 20.0;

struct Route {
    name: Arc<str>,
    cost: Cost,
    time: Fading,
}

/// What a request is expected to cost.
#[derive(Clone, Debug)]
pub struct Estimate {
    /// The deepest of its routes that is known well.
    pub route: Arc<str>,
    pub cost: Cost,
    /// The cost is that of requests like this one, not borrowed from its section or the whole site.
    pub is_measured: bool,
}

impl Estimate {
    /// Only a measurement makes a request quick.
    pub fn is_quick(&self) -> bool {
        self.is_measured && self.cost.is_quick()
    }

    pub fn seconds(&self, tuning: &Tuning) -> f64 {
        if self.is_quick() { tuning.quick_s } else { self.cost.seconds() }
    }
}

pub struct Routes {
    table: Segmented<Arc<str>, Route>,
    /// The cost of all requests together.
    pub site: Cost,
    others: Arc<str>,
}

impl Routes {
    pub fn new() -> Self {
        Self { table: Segmented::new(CAP), site: Cost::default(), others: OTHERS.into() }
    }

    pub fn estimate(&mut self, names: &RouteNames) -> Estimate {
        let mut find = |name: &str| self.table.get(name).map(|route| (route.name.clone(), route.cost));
        if let Some((route, cost)) = names.detail.as_deref().and_then(&mut find).filter(|(_, cost)| cost.is_trusted()) {
            return Estimate { route, cost, is_measured: true };
        }
        if let Some((route, cost)) = find(&names.kind).filter(|(_, cost)| cost.answers > 0) {
            return Estimate { route, cost, is_measured: true };
        }
        let (route, cost) = find(&names.section).unwrap_or_else(|| (self.others.clone(), self.site));
        let guess = Cost { log_seconds: self.site.log_seconds.max(cost.log_seconds), ..self.site };
        Estimate { route, cost: if cost.worked > 0 { cost } else { guess }, is_measured: false }
    }

    /// Gives a request's section a name of its own before its first answer, which a long poll is slow to give.
    pub fn meet(&mut self, names: &RouteNames) {
        if self.table.get(&names.section[..]).is_none() {
            self.put(&names.section, Cost { log_seconds: self.site.log_seconds, ..Cost::default() });
        }
    }

    /// A section with no answer yet costs at least the `seconds` that one of its requests has now taken.
    pub fn presume(&mut self, names: &RouteNames, seconds: f64) {
        if let Some(Route { cost, .. }) = self.table.get(&names.section[..]).filter(|route| route.cost.worked == 0) {
            cost.log_seconds = cost.log_seconds.max(seconds.ln() as f32);
        }
    }

    pub fn learn(&mut self, names: &RouteNames, timing: &Timing, tuning: &Tuning) {
        // Long polls say nothing of what a new page will cost.
        if timing.own_seconds < tuning.long_s {
            self.site.learn(timing, tuning);
        }
        for name in names.each() {
            let Some(route) = self.table.get(name) else {
                let mut cost = Cost::default();
                cost.learn(timing, tuning);
                self.put(name, cost);
                continue;
            };
            route.cost.learn(timing, tuning);
            if route.cost.is_trusted() {
                self.table.keep(name);
            }
        }
    }

    /// Adds a route that is not in the table.
    pub fn put(&mut self, name: &str, cost: Cost) {
        let name: Arc<str> = name.into();
        self.table.insert(name.clone(), Route { name: name.clone(), cost, time: Fading::default() });
        if cost.is_trusted() {
            self.table.keep(&name);
        }
    }

    pub fn loosen(&mut self, names: &RouteNames) {
        self.site.loosen();
        for name in names.each() {
            self.table.get(name).into_iter().for_each(|route| route.cost.loosen());
        }
    }

    /// Each cost stays as a guess and an upper bound, until the next answer replaces it.
    pub fn forget_times(&mut self) {
        self.site.forget_time();
        self.table.values_mut().for_each(|route| route.cost.forget_time());
    }

    pub fn distrust(&mut self, route: &str) {
        self.table.get(route).into_iter().for_each(|route| route.cost.is_abused = true);
    }

    pub fn add_time(&mut self, route: &str, seconds: f64, now: f64) {
        if let Some(route) = self.table.get(route) {
            route.time.add(seconds, TIME_SPAN_S, now);
        }
    }

    pub fn costs(&self) -> impl Iterator<Item = (&str, Cost)> {
        self.table.iter().map(|(name, route, _)| (&name[..], route.cost))
    }

    /// Each route's name and cost, and the application's seconds that it has taken of late.
    pub fn times(&self, now: f64) -> impl Iterator<Item = (&str, Cost, f64)> {
        self.table.iter().map(move |(name, route, _)| (&name[..], route.cost, route.time.sum(TIME_SPAN_S, now)))
    }
}
