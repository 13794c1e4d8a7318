//! By how much the demand for each route has grown since calm times. Demand is in workers.

use std::sync::Arc;

use super::fading::Fading;
use super::table::Segmented;

/// Routes that are followed: so many that were asked for in calm times, and so many others.
const CAP: usize = 1024;
/// The present demand is averaged over this many seconds: enough to hold several requests of a quiet route.
pub const SPAN_S: f64 = 5.0;
/// The usual demand is averaged over this many calm seconds, and is taken for none until there have been so many.
const USUAL_SPAN_S: f64 = 600.0;
const LEAST_CALM_S: f64 = 30.0;
/// A gap between two calm requests counts for at most this many of them.
const LONGEST_GAP_S: f64 = 10.0;

#[derive(Default)]
struct Route {
    present: Fading,
    /// By the calm clock.
    usual: Fading,
}

pub struct Growth {
    routes: Segmented<Arc<str>, Route>,
    /// A clock that runs only in calm times, and the time of the last calm request on the caller's clock.
    calm_s: f64,
    last_calm: Option<f64>,
}

impl Growth {
    pub fn new() -> Self {
        Self { routes: Segmented::new(CAP), calm_s: 0.0, last_calm: None }
    }

    fn route(&mut self, name: &Arc<str>) -> Option<&mut Route> {
        if self.routes.get(name).is_none() {
            self.routes.insert(name.clone(), Route::default());
        }
        self.routes.get(name)
    }

    pub fn add(&mut self, name: &Arc<str>, work: f64, is_calm: bool, now: f64) {
        self.route(name).into_iter().for_each(|route| route.present.add(work, SPAN_S, now));
        if is_calm { self.add_calm(name, work, now) } else { self.last_calm = None }
    }

    /// `at` may be a log's time.
    pub fn add_calm(&mut self, name: &Arc<str>, work: f64, at: f64) {
        self.calm_s += (at - self.last_calm.replace(at).unwrap_or(at)).clamp(0.0, LONGEST_GAP_S);
        let calm_s = self.calm_s;
        self.route(name).into_iter().for_each(|route| route.usual.add(work, USUAL_SPAN_S, calm_s));
        self.routes.keep(name);
    }

    fn usual_of(&self, route: &Route) -> f64 {
        // The sum has had only the calm seconds so far to build up.
        let built_up = 1.0 - (-self.calm_s / USUAL_SPAN_S).exp();
        if self.calm_s < LEAST_CALM_S { 0.0 } else { route.usual.rate(USUAL_SPAN_S, self.calm_s) / built_up }
    }

    pub fn usual(&self, name: &str) -> f64 {
        self.routes.peek(name).map_or(0.0, |route| self.usual_of(route))
    }

    /// Each route that is asked for more than usual, and by how much.
    pub fn excesses(&self, now: f64) -> impl Iterator<Item = (&str, f64)> {
        let all = self
            .routes
            .iter()
            .map(move |(name, route, _)| (&name[..], route.present.rate(SPAN_S, now) - self.usual_of(route)));
        all.filter(|&(_, excess)| excess > 0.0)
    }
}
