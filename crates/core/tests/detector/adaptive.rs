//! Attackers outside the paper's model, each beside the honest crowd that is most like it.

use botbuster_core::detector::{Detector, Sign};
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use crate::crowds::only_the_crowd_may_be_held;
use crate::outcome::Outcome;
use crate::scene::{EPOCH, LENGTH, Line, ONSET, Scene, Visit, browse, detect, poisson, target};

#[track_caller]
fn caught(size: usize, share: f64, sign: Sign, bot: impl FnMut(&mut ChaCha8Rng, usize) -> Visit) {
    let mut scene = Scene::new(1);
    scene.bots = scene.crowd(size, 10.0, bot).into_iter().collect();
    let (bans, detector) = detect(&scene.log());
    scene.expect_caught(&bans, share);
    assert_eq!(detector.botnets()[0].sign, sign);
}

/// Goes through 400 messages in order, from a place of its own.
fn walk(rng: &mut ChaCha8Rng, name: impl Fn(u64) -> String) -> Visit {
    let start = rng.random_range(0..400);
    poisson(rng, 10.0, LENGTH).into_iter().zip((start..).map(|place| name(place % 400))).collect()
}

#[test]
fn bots_that_walk_pages_and_pictures_alike() {
    caught(500, 0.95, Sign::Walk, |rng, _| walk(rng, target));
}

#[test]
fn readers_who_page_on_from_anywhere_are_spared() {
    only_the_crowd_may_be_held(|scene| _ = scene.crowd(500, 30.0, |rng, _| walk(rng, |page| target(4 + 3 * page))));
    only_the_crowd_may_be_held(|scene| {
        _ = scene.crowd(500, 30.0, |rng, _| walk(rng, |page| format!("/album/{page}.jpg")))
    });
}

#[test]
fn visitors_to_a_site_that_has_slowed_down_are_spared() {
    only_the_crowd_may_be_held(|scene| {
        scene.crowd(1000, 100.0, |rng, _| {
            let parts = (0..20).map(|part| target(if part == 0 { 7 } else { 3 * part + 2 }));
            poisson(rng, 6.0, LENGTH).into_iter().zip(parts).collect()
        });
    });
}

fn own_five(rng: &mut ChaCha8Rng, name: impl Fn(u64) -> String) -> Visit {
    poisson(rng, 1.0, LENGTH).into_iter().map(|at| (at, name(rng.random_range(0..5)))).collect()
}

#[test]
fn bots_with_disjoint_dictionaries() {
    caught(60, 0.95, Sign::PrivateDictionaries, |rng, bot| own_five(rng, |pick| target(bot as u64 + 60 * pick)));
}

#[test]
fn apps_and_monitors_with_targets_of_their_own_are_spared() {
    only_the_crowd_may_be_held(|scene| {
        _ = scene.crowd(60, 10.0, |rng, user| own_five(rng, |pick| format!("/api/{user}/{pick}")))
    });
    only_the_crowd_may_be_held(|scene| {
        scene.crowd(60, 10.0, |_, monitor| {
            (0..300).map(|at| (at as f64, target(monitor as u64 + 60 * (at % 5)))).collect()
        });
    });
}

fn in_a_row(rng: &mut ChaCha8Rng, mut visit: impl FnMut(&mut ChaCha8Rng) -> Visit) -> Visit {
    let (mut all, mut start) = (Visit::new(), 0.0);
    while start < LENGTH {
        all.extend(visit(rng).into_iter().map(|(at, target)| (start + at.floor(), target)));
        start = all[all.len() - 1].0 + f64::from(rng.random_range(20..60));
    }
    all
}

fn recordings() -> Vec<Visit> {
    let mut rng = Scene::new(9).rng;
    std::iter::repeat_with(|| browse(&mut rng, 0.5)).filter(|visit| visit[visit.len() - 1].0 < 60.0).take(40).collect()
}

#[test]
fn bots_that_replay_recorded_visits_are_suspects() {
    let recordings = recordings();
    let mut scene = Scene::new(1);
    let bots = scene.crowd(600, 10.0, |rng, _| in_a_row(rng, |rng| recordings.choose(rng).unwrap().clone()));
    scene.bots.extend(bots);
    scene.expect_suspected(0.8);
}

#[test]
fn people_with_no_cache_who_keep_coming_back_are_spared_and_so_are_single_copies() {
    only_the_crowd_may_be_held(|scene| _ = scene.crowd(600, 10.0, |rng, _| in_a_row(rng, |rng| browse(rng, 0.5))));
    let recordings = recordings();
    only_the_crowd_may_be_held(|scene| _ = scene.crowd(2000, LENGTH, |rng, _| recordings.choose(rng).unwrap().clone()));
}

/// A quiet site for two hours, where 300 clients ask for one page every six minutes from second `from`.
fn slow_swarm(from: f64, status: u16) -> Scene {
    let mut scene = Scene::lasting(1, 7200.0, 120.0);
    scene.status = status;
    for _ in 0..200 {
        let (bot, start) = (scene.client(), from + scene.rng.random_range(0.0..360.0));
        let visit = (0..20).map(|n| (f64::from(370 * n + scene.rng.random_range(0..30)), "/door".into())).collect();
        scene.play(&bot, start, visit);
        scene.bots.insert(bot);
    }
    scene
}

#[test]
fn a_slow_swarm_makes_suspects_whatever_the_server_answers() {
    for status in [200, 401, 403] {
        slow_swarm(5400.0, status).expect_suspected(0.95);
    }
}

#[test]
fn a_slow_fleet_that_was_always_there_is_left_alone() {
    assert_eq!(Outcome::of(&slow_swarm(0.0, 403).log()).decisions, []);
}

fn after(stage: impl Fn(&mut Scene)) -> Detector {
    let mut scene = Scene::new(1);
    stage(&mut scene);
    let (bans, detector) = detect(&scene.log());
    assert_eq!(bans, []);
    detector
}

#[test]
fn throwaway_addresses_are_described_and_a_rush_of_visitors_is_not() {
    let swarm =
        after(|scene| _ = scene.crowd(9000, LENGTH, |_, number| vec![(0.0, target(7 + 3 * (number as u64 % 2)))]))
            .swarm()
            .unwrap();
    assert!((swarm.onset - EPOCH - ONSET as i64).abs() <= 60 && swarm.clients > 5000);
    let calm: Vec<Line> = Scene::new(1).lines.into_iter().filter(|line| line.time < swarm.onset).collect();
    let share = calm.iter().filter(|line| line.target == target(7)).count() as f64 / calm.len() as f64;
    let measured = swarm.targets.iter().find(|one| one.name == format!("GET {}", target(7))).unwrap().calm_share;
    assert!((measured / share - 1.0).abs() < 0.2, "{measured} is not {share}");
    assert!(after(|scene| _ = scene.crowd(5000, LENGTH, |rng, _| browse(rng, 0.6))).swarm().is_none());
}

#[test]
fn crawlers_that_wander_over_a_botnets_dictionary_are_spared() {
    let mut scene = Scene::new(1);
    scene.attack(&crate::scene::flood());
    scene.crowd(8, 100.0, |rng, _| {
        (0..50).map(|n| (f64::from(4 * n), target(4 + 3 * rng.random_range(0..100)))).collect()
    });
    scene.expect_caught(&detect(&scene.log()).0, 0.98);
}

#[test]
fn an_attack_does_not_drag_a_few_pollers_along() {
    let mut scene = Scene::new(1);
    scene.attack(&crate::scene::flood());
    scene.crowd(60, 10.0, |rng, _| poisson(rng, 15.0, LENGTH).into_iter().map(|at| (at, "/beacon".into())).collect());
    scene.expect_caught(&detect(&scene.log()).0, 0.98);
}
