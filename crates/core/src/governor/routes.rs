//! What each route costs, and which routes take the application's time.

use std::sync::Arc;

use super::Tuning;
use super::cost::{Cost, Timing};
use super::fading::Fading;
use super::route_name::{RouteNames, Word, is_word};
use super::table::Segmented;
use super::words::{PresentRoute, WordTrials};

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
    /// A word at this depth has told some of its requests from the rest, so the other words there are routes too.
    splits_at: Option<usize>,
}

impl Route {
    fn estimate(&self) -> Estimate {
        Estimate { route: self.name.clone(), cost: self.cost, is_measured: true }
    }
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

/// The route that a request's words give it, and the words that may yet give a better one.
struct ByWords<'a> {
    estimate: Option<Estimate>,
    /// One of these would take the route's place.
    earlier: &'a [Word],
    /// One of these would narrow it.
    later: &'a [Word],
}

pub struct Routes {
    table: Segmented<Arc<str>, Route>,
    trials: WordTrials,
    /// The cost of all requests together.
    pub site: Cost,
    others: Arc<str>,
}

impl Routes {
    pub fn new() -> Self {
        Self { table: Segmented::new(CAP), trials: WordTrials::new(), site: Cost::default(), others: OTHERS.into() }
    }

    pub fn estimate(&mut self, names: &RouteNames) -> Estimate {
        let by_folders = self.trusted(names.third.as_deref()).unwrap_or_else(|| self.by_two_folders(names));
        // A picture is a picture, whatever its folders are called.
        if by_folders.is_quick() { by_folders } else { self.by_words(names).estimate.unwrap_or(by_folders) }
    }

    fn trusted(&mut self, name: Option<&str>) -> Option<Estimate> {
        let route = self.table.get(name?).filter(|route| route.cost.is_trusted())?;
        Some(route.estimate())
    }

    fn by_words<'a>(&mut self, names: &'a RouteNames) -> ByWords<'a> {
        let mut found = ByWords { estimate: None, earlier: &names.words, later: &[] };
        let Some((place, first)) = self.first_route(&names.words, names.method()) else { return found };
        (found.earlier, found.later) = (&names.words[..place], &names.words[place + 1..]);
        // The second folder stands before the others in a path, and so cannot narrow them.
        if let [others @ .., Word::Folder(1, _)] = found.later {
            found.later = others;
        }
        // A third word would break a flood up into routes that each look harmless.
        match self.first_route(found.later, &first.route) {
            Some((_, second)) => ByWords { estimate: Some(second), later: &[], ..found },
            None => ByWords { estimate: Some(first), ..found },
        }
    }

    /// The first of `words` that has a route within `wider`, and its place.
    fn first_route(&mut self, words: &[Word], wider: &str) -> Option<(usize, Estimate)> {
        let route =
            |(place, word): (usize, &Word)| Some((place, self.table.get(&word.route_within(wider)[..])?.estimate()));
        words.iter().enumerate().find_map(route)
    }

    fn by_two_folders(&mut self, names: &RouteNames) -> Estimate {
        if let Some(estimate) = self.trusted(names.detail.as_deref()) {
            return estimate;
        }
        let mut find = |name: &str| self.table.get(name).map(|route| (route.name.clone(), route.cost));
        if let Some((route, cost)) = find(&names.kind).filter(|(_, cost)| cost.answers > 0) {
            return Estimate { route, cost, is_measured: true };
        }
        let (route, cost) = find(&names.section).unwrap_or_else(|| (self.others.clone(), self.site));
        let guess = Cost { log_seconds: self.site.log_seconds.max(cost.log_seconds), ..self.site };
        Estimate { route, cost: if cost.worked > 0 { cost } else { guess }, is_measured: false }
    }

    /// Gives a request's section a name of its own before its first response, which a long poll is slow to give.
    pub fn meet(&mut self, names: &RouteNames) {
        if self.table.get(&names.section[..]).is_none() {
            self.put(&names.section, Cost { log_seconds: self.site.log_seconds, ..Cost::default() });
        }
    }

    /// A section with no response yet costs at least the `seconds` that one of its requests has now taken.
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
        let is_apart = self.learn_words(names, timing, tuning);
        for name in names.each().filter(|&name| !is_apart || names.third.as_deref() == Some(name)) {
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

    /// Returns whether one of its words is a route. Its folders then stand only for their other requests.
    fn learn_words(&mut self, names: &RouteNames, timing: &Timing, tuning: &Tuning) -> bool {
        if names.words.is_empty() {
            return false;
        }
        let folders = self.by_two_folders(names);
        if folders.is_quick() || self.trusted(names.third.as_deref()).is_some_and(|third| third.is_quick()) {
            return false;
        }
        let ByWords { estimate, earlier, later } = self.by_words(names);
        if let Some(route) = estimate.as_ref().and_then(|estimate| self.table.get(&estimate.route)) {
            route.cost.learn(timing, tuning);
        }
        let present = estimate.as_ref().unwrap_or(&folders);
        let splits_at = self.table.get(&folders.route).and_then(|route| route.splits_at).filter(|_| estimate.is_none());
        let wider =
            PresentRoute { cost: present.cost, is_known: present.is_measured && present.cost.is_trusted(), splits_at };
        let has_second_folder = names.detail.as_deref() == Some(&folders.route);
        let earlier = earlier.iter().filter(|word| !has_second_folder || word.depth() != Some(1));
        let earlier = earlier.map(|word| (word.route_within(names.method()), word.depth()));
        let tried =
            Vec::from_iter(earlier.chain(later.iter().map(|word| (word.route_within(&present.route), word.depth()))));
        for (name, depth) in &tried {
            let Some(cost) = self.trials.learn(name, *depth, timing, &wider, tuning) else { continue };
            self.put(name, cost);
            self.table.get(&present.route).into_iter().for_each(|route| route.splits_at = *depth);
            // What the other words have shown so far may have been this one's doing.
            tried.iter().for_each(|(name, _)| self.trials.begin_again(name));
            return true;
        }
        estimate.is_some()
    }

    /// Adds a route that is not in the table.
    pub fn put(&mut self, name: &str, cost: Cost) {
        let name: Arc<str> = name.into();
        self.table.insert(name.clone(), Route { name: name.clone(), cost, time: Fading::default(), splits_at: None });
        if cost.is_trusted() || is_word(&name) {
            self.table.keep(&name);
        }
    }

    pub fn lower_confidence(&mut self, names: &RouteNames) {
        self.site.lower_confidence();
        let by_words = self.by_words(names).estimate;
        for name in names.each().chain(by_words.iter().map(|estimate| &estimate.route[..])) {
            self.table.get(name).into_iter().for_each(|route| route.cost.lower_confidence());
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

    pub fn cost_of(&self, route: &str) -> Cost {
        self.table.peek(route).map_or(self.site, |route| route.cost)
    }

    pub fn costs(&self) -> impl Iterator<Item = (&str, Cost)> {
        self.table.iter().map(|(name, route, _)| (&name[..], route.cost))
    }

    /// Each route's name, and the application's seconds that it has taken of late.
    pub fn times(&self, now: f64) -> impl Iterator<Item = (&str, f64)> {
        self.table.iter().map(move |(name, route, _)| (&name[..], route.time.sum(TIME_SPAN_S, now)))
    }
}
