//! A site drawn at random, and who comes to it.

use std::ops::Range;

use botbuster_core::governor::Standing;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::application::Kind;

/// The governor starts at 0, the event at `ONSET`.
pub const ONSET: f64 = 120.0;
pub const END: f64 = ONSET + 80.0;
const SECTIONS: [&str; 6] = ["news", "shop", "wiki", "forum", "docs", "about"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Person,
    App,
    Bot,
}

/// A page or a call. A person's page has three files, which are fetched in turn.
#[derive(Clone)]
pub struct View {
    pub at: f64,
    pub actor: usize,
    pub method: &'static str,
    pub target: String,
    pub work: f64,
    pub idle: f64,
}

#[derive(Clone, Copy)]
pub struct Actor {
    pub role: Role,
    pub is_browser: bool,
    pub solves: bool,
    pub standing: Standing,
}

pub const BOT: Actor = Actor { role: Role::Bot, is_browser: true, solves: false, standing: Standing::Ordinary };
pub const APP: Actor = Actor { role: Role::App, is_browser: false, ..BOT };
pub const PERSON: Actor = Actor { role: Role::Person, solves: true, ..BOT };

/// Makes a view's target, its work and its idle time.
pub type Target = fn(&mut Scene) -> (String, f64, f64);

pub struct Scene {
    pub random: ChaCha8Rng,
    pub kind: Kind,
    pub workers: usize,
    page_s: f64,
    pub search_s: f64,
    /// The times of one route differ by up to this factor either way.
    noise: f64,
    /// The share of the capacity that visitors take.
    pub usual: f64,
    pub actors: Vec<Actor>,
    pub views: Vec<View>,
    /// When the governor starts.
    pub start: f64,
    /// The seconds that a request may wait, as behind a web server.
    pub longest_wait: f64,
    /// In this period the application is dead.
    pub outage: Range<f64>,
}

impl Scene {
    pub fn new(seed: u64) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut scene = Self {
            kind: if random.random_bool(0.4) { Kind::Share } else { Kind::Queue },
            usual: random.random_range(0.1..0.4),
            random,
            workers: 0,
            page_s: 0.0,
            search_s: 0.0,
            noise: 0.0,
            actors: Vec::new(),
            views: Vec::new(),
            start: 0.0,
            longest_wait: f64::INFINITY,
            outage: 0.0..0.0,
        };
        scene.workers = scene.between(3.0, 24.0) as usize;
        (scene.page_s, scene.search_s) = (scene.between(0.05, 0.4), scene.between(0.5, 1.0));
        scene.noise = scene.between(1.3, 2.2);
        scene.visitors(scene.usual, 0.0..END);
        for _ in 0..10 {
            let (app, period) = (scene.actor(APP), scene.between(10.0, 40.0));
            for at in scene.times(1.0 / period, 0.0..END) {
                scene.view(app, at, Self::feed);
            }
        }
        scene
    }

    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        self.random.random_range(low.ln()..high.ln()).exp()
    }

    /// Pages a second that would fill the application.
    pub fn capacity(&self) -> f64 {
        self.workers as f64 / self.page_s / 1.1
    }

    fn around(&mut self, seconds: f64) -> f64 {
        self.between(seconds / self.noise, seconds * self.noise)
    }

    pub fn page(&mut self) -> (String, f64, f64) {
        let (section, number) = (self.random.random_range(0..SECTIONS.len()), self.random.random_range(0..500));
        let work = self.around(self.page_s * (0.6 + 0.15 * section as f64));
        (format!("/{}/{number}", SECTIONS[section]), work, 0.0)
    }

    pub fn feed(&mut self) -> (String, f64, f64) {
        ("/feed.xml".into(), self.around(self.page_s), 0.0)
    }

    pub fn search(&mut self) -> (String, f64, f64) {
        let work = self.between(self.search_s / 1.4, self.search_s * 1.4);
        (format!("/search?q={:x}", self.random.random::<u32>()), work, 0.0)
    }

    pub fn word(&mut self) -> String {
        (0..8).map(|_| self.random.random_range('a'..='z')).collect()
    }

    /// Random times, at `rate` a second.
    pub fn times(&mut self, rate: f64, period: Range<f64>) -> Vec<f64> {
        let next = |at: &f64| Some(at - (1.0 - self.random.random::<f64>()).ln() / rate);
        std::iter::successors(Some(period.start), next).skip(1).take_while(|&at| at < period.end).collect()
    }

    pub fn actor(&mut self, actor: Actor) -> usize {
        self.actors.push(actor);
        self.actors.len() - 1
    }

    pub fn view(&mut self, actor: usize, at: f64, target: Target) -> &mut View {
        let (target, work, idle) = target(self);
        self.views.push_mut(View { at, actor, method: "GET", target, work, idle })
    }

    /// People who read about four pages each, and together take the share `load` of the capacity.
    pub fn visitors(&mut self, load: f64, period: Range<f64>) {
        for mut at in self.times(load * self.capacity() / 4.0, period) {
            let person = self.actor(PERSON);
            for _ in 0..self.random.random_range(1..=7) {
                let searches = self.random.random_bool(0.01);
                self.view(person, at, if searches { Self::search } else { Self::page });
                at += self.between(3.0, 40.0);
            }
        }
    }

    /// `size` clients that together send `rate` requests a second.
    pub fn botnet(&mut self, actor: Actor, size: usize, rate: f64, period: Range<f64>, target: Target) {
        let bots: Vec<usize> = (0..size).map(|_| self.actor(actor)).collect();
        for at in self.times(rate, period) {
            let bot = bots[self.random.random_range(0..size)];
            self.view(bot, at, target);
        }
    }

    /// Clients that each come once.
    pub fn swarm(&mut self, actor: Actor, rate: f64, period: Range<f64>, target: Target) {
        for at in self.times(rate, period) {
            let bot = self.actor(actor);
            self.view(bot, at, target);
        }
    }
}
