//! Weighs each request by how much commoner its class is now than it was in the calm.
//!
//! A message that many calm clients asked for is a class of its own. Too little is known of any
//! other, so those are pooled by how many clients now share the target, or failing that its path, its
//! folder or its shape. Made-up paths and queries thus fall into a class as surely as a fixed list does.

use ahash::AHashMap;

use crate::detector::traffic::Event;
use crate::detector::traffic::record::TRAIL;

/// A target is a staple if this many calm clients asked for it.
const STAPLE_CLIENTS: u32 = 4;
/// A request is shared if this many other clients now send its like.
const SHARED_CLIENTS: u32 = 2;
/// A client that asks this often for a target that is not shared has one of its own.
const OWN_REPEATS: usize = 4;
/// Bounds on the weight of one request, as natural logs, so that none decides alone.
const MOST: f32 = 2.0;
const LEAST: f32 = -3.0;
/// With no calm past, a class is taken to have had this share of the load: only the large ones count against a client.
const COLD_SHARE: f32 = 0.1;
/// Requests' worth of belief that a class has not changed.
const PRIOR_REQUESTS: f32 = 0.5;

/// What two requests can have in common, the most telling first.
const KEYS: [fn(Event) -> u32; 4] = [|event| event.target, |event| event.path, Event::neighbourhood, Event::shape];

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Class {
    Staple(u32),
    /// `key` is a place in [`KEYS`], and `crowding` the log to base 4 of the clients that share it.
    Shared {
        key: u8,
        crowding: u8,
        was_known: bool,
    },
    Own,
    Rare,
}

/// For each key, how many clients sent it.
#[derive(Default)]
pub struct Senders(AHashMap<u32, (u32, u32)>);

impl Senders {
    pub fn count<'a>(trails: impl Iterator<Item = &'a [Event]>, key: impl Fn(Event) -> u32) -> Self {
        let mut counts = AHashMap::new();
        for (trail, number) in trails.zip(1..) {
            for &event in trail {
                let (clients, latest) = counts.entry(key(event)).or_insert((0, 0));
                *clients += u32::from(std::mem::replace(latest, number) != number);
            }
        }
        Self(counts)
    }

    pub fn of(&self, key: u32) -> u32 {
        self.0.get(&key).map_or(0, |&(clients, _)| clients)
    }
}

/// Which counts a trail is itself part of, and must be left out of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Counted {
    InCalm,
    InPresent,
}

pub struct Contrast {
    calm: Senders,
    present: [Senders; KEYS.len()],
    weights: AHashMap<Class, f32>,
}

impl Contrast {
    /// `present` has each trail with the number of requests that one of its events stands for.
    pub fn new<'a>(present: &[(&[Event], f32)], calm: impl Iterator<Item = &'a [Event]> + Clone) -> Self {
        let mut this = Self {
            calm: Senders::count(calm.clone(), |event| event.target),
            present: KEYS.map(|key| Senders::count(present.iter().map(|&(trail, _)| trail), key)),
            weights: AHashMap::new(),
        };
        let (mut now, mut before) = (AHashMap::<Class, f32>::new(), AHashMap::<Class, f32>::new());
        let (mut now_total, mut before_total) = (0.0, 0.0);
        for &(trail, weight) in present {
            this.classes(trail, Counted::InPresent).for_each(|class| *now.entry(class).or_default() += weight);
            now_total += weight * trail.len() as f32;
        }
        for trail in calm {
            this.classes(trail, Counted::InCalm).for_each(|class| *before.entry(class).or_default() += 1.0);
            before_total += trail.len() as f32;
        }
        let weigh = |(class, requests): (Class, f32)| {
            let share = requests / now_total;
            let ratio = if before_total == 0.0 {
                share / COLD_SHARE
            } else {
                (share * before_total + PRIOR_REQUESTS) / (before.get(&class).unwrap_or(&0.0) + PRIOR_REQUESTS)
            };
            (class, ratio.ln().clamp(LEAST, MOST))
        };
        this.weights = now.into_iter().map(weigh).collect();
        this
    }

    /// Each request's weight: above 0 if it is likelier now than in the calm.
    pub fn weights<'a>(&'a self, trail: &'a [Event], counted: Counted) -> impl Iterator<Item = f32> + 'a {
        self.classes(trail, counted).map(|class| self.weights.get(&class).copied().unwrap_or(LEAST))
    }

    /// The natural log of how much likelier `trail` is now than in the calm.
    pub fn log_odds(&self, trail: &[Event], counted: Counted) -> f32 {
        self.weights(trail, counted).sum()
    }

    fn classes<'a>(&'a self, trail: &'a [Event], counted: Counted) -> impl Iterator<Item = Class> + 'a {
        let (own_calm, own_present) = (u32::from(counted == Counted::InCalm), u32::from(counted == Counted::InPresent));
        trail.iter().map(move |&event| {
            let calm_clients = self.calm.of(event.target);
            if calm_clients >= STAPLE_CLIENTS {
                return Class::Staple(event.target);
            }
            for (place, (key, senders)) in (0..).zip(KEYS.iter().zip(&self.present)) {
                let others = senders.of(key(event)).saturating_sub(own_present);
                if others >= SHARED_CLIENTS {
                    return Class::Shared {
                        key: place,
                        crowding: others.ilog(4) as u8,
                        was_known: calm_clients > own_calm,
                    };
                }
                if place == 0
                    && trail.iter().take(TRAIL).filter(|other| other.target == event.target).count() >= OWN_REPEATS
                {
                    return Class::Own;
                }
            }
            Class::Rare
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Client;
    use crate::detector::Request;

    fn trail(targets: &[String]) -> Vec<Event> {
        let event = |target: &String| Event::new(&Request::new(0, Client::name("a"), b"GET", target.as_bytes()), 0);
        targets.iter().map(event).collect()
    }

    fn visit(number: usize) -> Vec<Event> {
        trail(&["/".into(), "/site.css".into(), format!("/articles/{number}.html")])
    }

    #[test]
    fn a_flood_weighs_up_and_a_visit_down_whether_its_targets_repeat_or_not() {
        let floods: [fn(usize) -> String; 3] =
            [|_| "/login".into(), |n| format!("/?q={n}"), |n| format!("/{n}/{n}.php")];
        let calm: Vec<Vec<Event>> = (0..200).map(visit).collect();
        for target in floods {
            let bots = (0..300).map(|bot| trail(&[0, 1, 2, 3].map(|n| target(4 * bot + n))));
            let present: Vec<Vec<Event>> = bots.chain((200..250).map(visit)).collect();
            let weighted: Vec<(&[Event], f32)> = present.iter().map(|trail| (&trail[..], 1.0)).collect();
            let contrast = Contrast::new(&weighted, calm.iter().map(Vec::as_slice));
            let log_odds = |place: usize| contrast.log_odds(&present[place], Counted::InPresent);
            assert!(log_odds(0) > 6.0 && log_odds(320) < -4.0, "{} {}", log_odds(0), log_odds(320));
        }
    }
}
