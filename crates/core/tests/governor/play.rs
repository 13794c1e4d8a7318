//! Plays a scene through a governor, and says how the honest views fared.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use botbuster_core::Client;
use botbuster_core::governor::{Decision, Governor, Outcome, Request, Ticket, Tuning};

use crate::application::{Application, Job};
use crate::scene::{END, ONSET, Role, Scene};

const STEP_S: f64 = 0.004;
const ADVANCE_STEPS: u64 = 6;
const SOLVING_S: f64 = 1.0;
/// A view is served if it takes at most this much longer than on an idle site, apart from a challenge.
const DELAY_S: f64 = 1.5;
const FILES: u8 = 3;

/// How one view fared.
#[derive(Clone, Copy, Default)]
pub struct Fate {
    pub ended: Option<f64>,
    pub was_challenged: bool,
    files: u8,
}

pub struct Played {
    pub scene: Scene,
    pub fates: Vec<Fate>,
    pub governor: Governor,
    /// When it was last under strain.
    pub last_strain: f64,
    /// The route that it named as the cause at the end of the event.
    pub cause: String,
}

pub fn client(actor: usize) -> Client {
    Client::address(Ipv4Addr::from_bits(actor as u32).into(), 64)
}

struct Stage {
    played: Played,
    application: Application,
    /// The views whose next request is due at each step.
    due: BTreeMap<u64, Vec<usize>>,
    views: BTreeMap<Ticket, usize>,
    passes: BTreeSet<usize>,
    step: u64,
}

pub fn play(scene: Scene) -> Played {
    let mut due: BTreeMap<u64, Vec<usize>> = BTreeMap::new();
    for (number, view) in scene.views.iter().enumerate().filter(|(_, view)| (scene.start..END).contains(&view.at)) {
        due.entry((view.at / STEP_S) as u64).or_default().push(number);
    }
    let (application, fates) = (Application::new(scene.kind, scene.workers), vec![Fate::default(); scene.views.len()]);
    let played =
        Played { scene, fates, governor: Governor::new(Tuning::default()), last_strain: 0.0, cause: String::new() };
    let mut stage = Stage { played, application, due, views: BTreeMap::new(), passes: BTreeSet::new(), step: 0 };
    while stage.now() < END + 30.0 {
        stage.step();
    }
    stage.played
}

impl Stage {
    fn now(&self) -> f64 {
        self.step as f64 * STEP_S
    }

    fn step(&mut self) {
        let now = self.now();
        self.due.remove(&self.step).into_iter().flatten().for_each(|view| self.send(view));
        if self.step.is_multiple_of(ADVANCE_STEPS) {
            self.played.governor.advance(now);
            if self.played.governor.is_strained() {
                self.played.last_strain = now;
            }
        }
        if self.step == (END / STEP_S) as u64 {
            self.played.cause =
                self.played.governor.report(now).causes.first().map(|it| it.name.clone()).unwrap_or_default();
        }
        self.application.run(STEP_S).into_iter().for_each(|job| self.answer(&job));
        self.played.governor.take_decisions().into_iter().for_each(|(ticket, decision)| self.obey(ticket, decision));
        self.step += 1;
    }

    fn send(&mut self, number: usize) {
        let (now, Played { scene, fates, governor, .. }) = (self.now(), &mut self.played);
        let (view, is_file) = (&scene.views[number], fates[number].files > 0);
        let (method, target) = if is_file { ("GET", "/static/a.png") } else { (view.method, &view.target[..]) };
        let mut request = Request::new(client(view.actor), method.as_bytes(), target.as_bytes());
        request.is_page = scene.actors[view.actor].is_browser && !is_file;
        (request.has_pass, request.standing) = (self.passes.contains(&view.actor), scene.actors[view.actor].standing);
        request.longest_wait = scene.longest_wait;
        let (ticket, decision) = governor.arrive(&request, now);
        self.views.insert(ticket, number);
        self.obey(ticket, decision);
    }

    fn obey(&mut self, ticket: Ticket, decision: Decision) {
        let (now, number, Played { scene, fates, .. }) = (self.now(), self.views[&ticket], &mut self.played);
        let view = &scene.views[number];
        match decision {
            Decision::Admit => {
                let (work, idle) = if fates[number].files > 0 { (0.0, 0.0) } else { (view.work, view.idle) };
                self.application.take(Job { ticket, began: now, work, idle, has_failed: scene.outage.contains(&now) });
            }
            Decision::Challenge => {
                fates[number].was_challenged = true;
                if scene.actors[view.actor].solves {
                    self.passes.insert(view.actor);
                    self.due.entry(self.step + (SOLVING_S / STEP_S) as u64).or_default().push(number);
                }
            }
            Decision::Wait | Decision::Shed => {}
        }
    }

    fn answer(&mut self, job: &Job) {
        let (now, Played { scene, fates, governor, .. }) = (self.now(), &mut self.played);
        let seconds = now - job.began + 0.0005;
        governor.finish(
            job.ticket,
            if job.has_failed { Outcome::Failed(seconds) } else { Outcome::Answered(seconds) },
            now,
        );
        let Some(number) = self.views.remove(&job.ticket).filter(|_| !job.has_failed) else { return };
        if scene.actors[scene.views[number].actor].role == Role::Person && fates[number].files < FILES {
            fates[number].files += 1;
            self.due.entry(self.step + 1).or_default().push(number);
        } else {
            fates[number].ended = Some(now);
        }
    }
}

/// Shares of the honest views from the onset on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Score {
    /// Served in time: to people who had come before, to other people, and to apps.
    pub known: f64,
    pub new: f64,
    pub apps: f64,
    /// Of the people.
    pub challenged: f64,
    /// The share of the capacity that went into honest views that were served in time.
    pub useful: f64,
}

impl Played {
    pub fn is_served(&self, number: usize) -> bool {
        let (view, fate) = (&self.scene.views[number], self.fates[number]);
        let allowed = view.work + view.idle + DELAY_S + if fate.was_challenged { SOLVING_S } else { 0.0 };
        fate.ended.is_some_and(|ended| ended - view.at <= allowed)
    }

    /// The share of the views since `from` that were served in time, of the actors that `is_wanted`.
    pub fn served(&self, from: f64, is_wanted: impl Fn(usize) -> bool) -> f64 {
        let views = self.scene.views.iter().enumerate();
        let wanted = views.filter(|(_, view)| (from..END).contains(&view.at) && is_wanted(view.actor));
        let served: Vec<f64> = wanted.map(|(number, _)| f64::from(self.is_served(number))).collect();
        if served.is_empty() { 1.0 } else { served.iter().sum::<f64>() / served.len() as f64 }
    }

    pub fn score(&self, from: f64) -> Score {
        let (views, role) = (&self.scene.views, |actor: usize| self.scene.actors[actor].role);
        let known: BTreeSet<usize> = views.iter().filter(|view| view.at < ONSET).map(|view| view.actor).collect();
        let honest =
            || (0..views.len()).filter(|&n| (from..END).contains(&views[n].at) && role(views[n].actor) != Role::Bot);
        let people = |is_counted: &dyn Fn(usize) -> bool| {
            let actors = honest().filter(|&n| is_counted(n)).map(|n| views[n].actor);
            actors.filter(|&actor| role(actor) == Role::Person).collect::<BTreeSet<_>>().len() as f64
        };
        let work: f64 = honest().filter(|&n| self.is_served(n)).map(|n| views[n].work).sum();
        Score {
            known: self.served(from, |actor| role(actor) == Role::Person && known.contains(&actor)),
            new: self.served(from, |actor| role(actor) == Role::Person && !known.contains(&actor)),
            apps: self.served(from, |actor| role(actor) == Role::App),
            challenged: people(&|n| self.fates[n].was_challenged) / people(&|_| true),
            useful: work / (self.scene.workers as f64 * (END - from)),
        }
    }
}

/// The mean score from `from` on, over sites drawn at random. `SITES=100` draws more, and `SEED` others.
pub fn mean_score(from: f64, event: impl Fn(&mut Scene)) -> Score {
    let sites: u32 = std::env::var("SITES").map_or(8, |sites| sites.parse().unwrap());
    let mut mean = Score::default();
    for seed in 0..sites {
        let mut scene = Scene::new(u64::from(seed) + std::env::var("SEED").map_or(0, |seed| seed.parse().unwrap()));
        event(&mut scene);
        let played = play(scene);
        let score = played.score(from);
        println!("seed {seed}, {} {:?}: {score:.3?}", played.scene.workers, played.scene.kind);
        let share = 1.0 / f64::from(sites);
        mean.known += share * score.known;
        mean.new += share * score.new;
        mean.apps += share * score.apps;
        mean.challenged += share * score.challenged;
        mean.useful += share * score.useful;
    }
    println!("mean of {}: {mean:.3?}", std::thread::current().name().unwrap_or_default());
    mean
}
