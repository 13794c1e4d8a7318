//! The requests that the application has, and how much of it they fill.

use std::collections::BTreeMap;
use std::sync::Arc;

use ahash::AHashMap;

use super::request::Ticket;
use super::route_name::RouteNames;
use super::routes::{Estimate, OTHERS};
use crate::Client;

/// More requests than this are let by uncounted. No proxy holds so many connections.
const CAP: usize = 200_000;
/// So many long requests of one route, beside which others are prompt, are taken to hold no workers.
const IDLE_COUNT: u32 = 16;
/// They may then grow by one part in so many, or in so many after late responses. The proof holds for this many seconds.
const IDLE_GROWTH_PARTS: u32 = 4;
const CAREFUL_IDLE_GROWTH_PARTS: u32 = 16;
const IDLE_S: f64 = 10.0;
/// How long it is remembered that such a proof was wrong.
const MISLED_S: f64 = 300.0;

pub struct Flight {
    pub client: Client,
    /// The seconds that its client was charged.
    pub work: f64,
    pub names: RouteNames,
    pub estimate: Estimate,
    /// The part of a worker's place that it fills.
    pub weight: f64,
    pub began: f64,
    /// From this time on, a later request's prompt response shows that it holds nobody up.
    pub overdue_at: f64,
    /// How many were in flight when it began, itself included.
    pub company: f64,
    pub began_at_floor: bool,
    pub could_be_poll: bool,
    /// When it is taken to end, if nobody will say.
    pub ends_at: f64,
}

impl Flight {
    pub fn may_be_long(&self) -> bool {
        self.overdue_at <= self.began
    }
}

/// The overtaken requests of one route.
#[derive(Default)]
struct Overtaken {
    count: u32,
    /// When the first of them began.
    since: f64,
    /// A prompt response has shown that they hold no workers.
    is_idle: bool,
    /// How many there may then be with no place, and until when.
    allowed: u32,
    until: f64,
    /// When they last became markedly more, and how many.
    grown: (f64, u32),
}

#[derive(Default)]
pub struct InFlight {
    counted: BTreeMap<Ticket, Flight>,
    weight: f64,
    /// Long polls, downloads and the like, which later requests have got past.
    overtaken: AHashMap<Ticket, Flight>,
    overtaken_by_route: AHashMap<Arc<str>, Overtaken>,
    /// How many of those may be holding a worker all the same.
    pub doubtful: f64,
    /// Until then no route is found idle, since one that was turned out to hold workers.
    misled_until: f64,
}

impl InFlight {
    pub fn len(&self) -> usize {
        self.counted.len() + self.overtaken.len()
    }

    pub fn counted(&self) -> f64 {
        self.counted.len() as f64
    }

    /// The places that the counted requests fill.
    pub fn weight(&self) -> f64 {
        self.weight
    }

    /// Overtaken or not.
    pub fn begun_before(&self, time: f64) -> impl Iterator<Item = &Flight> {
        self.overtaken.values().chain(self.iter()).filter(move |flight| flight.began < time)
    }

    /// The counted requests, in the order in which they came.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Flight> {
        self.counted.values()
    }

    pub fn add(&mut self, ticket: Ticket, flight: Flight) {
        if self.len() < CAP {
            self.weight += flight.weight;
            self.counted.insert(ticket, flight);
        }
    }

    /// Adds a request that takes no place.
    pub fn add_overtaken(&mut self, ticket: Ticket, flight: Flight) {
        if self.len() < CAP {
            let first = || Overtaken { since: flight.began, ..Overtaken::default() };
            self.overtaken_by_route.entry(flight.estimate.route.clone()).or_insert_with(first).count += 1;
            self.overtaken.insert(ticket, flight);
        }
    }

    /// The flight, and whether it had been overtaken.
    pub fn remove(&mut self, ticket: Ticket) -> Option<(Flight, bool)> {
        if let Some(flight) = self.counted.remove(&ticket) {
            // Rounding must not leave a place taken for ever.
            self.weight = if self.counted.is_empty() { 0.0 } else { self.weight - flight.weight };
            return Some((flight, false));
        }
        let flight = self.overtaken.remove(&ticket)?;
        self.overtaken_by_route.entry(flight.estimate.route.clone()).and_modify(|route| route.count -= 1);
        Some((flight, true))
    }

    /// Lets a counted request end by itself, after the seconds that `length` gives. Returns whether there was one.
    pub fn abandon(&mut self, ticket: Ticket, length: impl FnOnce(&Flight) -> f64) -> bool {
        self.counted.get_mut(&ticket).map(|flight| flight.ends_at = flight.began + length(flight)).is_some()
    }

    /// Stops counting the requests that later ones have got past.
    pub fn overtake(&mut self, is_passed: impl Fn(&Flight) -> bool) {
        let passed: Vec<_> =
            self.counted.extract_if(.., |_, flight| flight.ends_at.is_infinite() && is_passed(flight)).collect();
        for (ticket, flight) in passed {
            self.weight -= flight.weight;
            self.add_overtaken(ticket, flight);
        }
    }

    /// Takes a prompt response as proof for each route that has had many requests in flight since `long_ago`.
    /// Returns how many requests are newly known to be idle.
    pub fn find_idle_routes(&mut self, is_paused: bool, long_ago: f64, now: f64) -> f64 {
        let (mut found, parts) = (0.0, if is_paused { CAREFUL_IDLE_GROWTH_PARTS } else { IDLE_GROWTH_PARTS });
        for (name, route) in &mut self.overtaken_by_route {
            if route.count >= IDLE_COUNT
                && route.since <= long_ago
                && &name[..] != OTHERS
                && (route.is_idle || now >= self.misled_until)
            {
                if route.count > route.grown.1 + route.grown.1 / CAREFUL_IDLE_GROWTH_PARTS {
                    found += f64::from(route.count - route.grown.1);
                    route.grown = (now, route.count);
                }
                (route.is_idle, route.until, route.allowed) = (true, now + IDLE_S, route.count + route.count / parts);
            }
        }
        found
    }

    /// Takes the proof back from the routes that were still growing when others became late.
    pub fn doubt_growing_routes(&mut self, now: f64) {
        for route in self.overtaken_by_route.values_mut().filter(|route| route.is_idle && now - route.grown.0 < IDLE_S)
        {
            (route.is_idle, route.allowed, self.misled_until) = (false, 0, now + MISLED_S);
        }
    }

    pub fn is_idle(&self, route: &str) -> bool {
        self.overtaken_by_route.get(route).is_some_and(|route| route.is_idle)
    }

    /// The name under which requests like this one were found idle, before their own route had been measured.
    pub fn idle_route_among(&self, names: &RouteNames) -> Option<Arc<str>> {
        let name = names.each().find(|name| self.is_idle(name))?;
        self.overtaken_by_route.get_key_value(name).map(|(name, _)| name.clone())
    }

    pub fn may_add_idle(&self, route: &str) -> bool {
        self.overtaken_by_route.get(route).is_some_and(|route| route.count < route.allowed)
    }

    /// `weight_at` gives the least weight of a request of that age: one that was thought cheap may turn out not to be.
    pub fn review(&mut self, now: f64, weight_at: impl Fn(f64) -> f64) {
        self.counted.retain(|_, flight| now < flight.ends_at);
        self.counted.values_mut().for_each(|flight| flight.weight = flight.weight.max(weight_at(now - flight.began)));
        self.weight = self.counted.values().map(|flight| flight.weight).sum();
        self.overtaken_by_route.retain(|_, route| route.count > 0);
        self.overtaken_by_route.values_mut().filter(|route| route.until <= now).for_each(|route| route.allowed = 0);
        let doubtful = self.overtaken_by_route.values().filter(|route| !route.is_idle);
        self.doubtful = doubtful.map(|route| f64::from(route.count)).sum();
    }
}
