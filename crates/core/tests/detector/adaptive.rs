//! Attackers outside the paper's model, each beside the honest crowd that is most like it.

use botbuster_core::detector::{Detector, Sign};
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use crate::crowds::nobody_is_banned;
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
    nobody_is_banned(|scene| _ = scene.crowd(500, 30.0, |rng, _| walk(rng, |page| target(4 + 3 * page))));
    nobody_is_banned(|scene| _ = scene.crowd(500, 30.0, |rng, _| walk(rng, |page| format!("/album/{page}.jpg"))));
}

#[test]
fn visitors_to_a_site_that_has_slowed_down_are_spared() {
    nobody_is_banned(|scene| {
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
    nobody_is_banned(|scene| {
        _ = scene.crowd(60, 10.0, |rng, user| own_five(rng, |pick| format!("/api/{user}/{pick}")))
    });
    nobody_is_banned(|scene| {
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
fn bots_that_replay_recorded_visits() {
    let recordings = recordings();
    caught(600, 0.8, Sign::Replay, |rng, _| in_a_row(rng, |rng| recordings.choose(rng).unwrap().clone()));
}

#[test]
fn people_with_no_cache_who_keep_coming_back_are_spared_and_so_are_single_copies() {
    nobody_is_banned(|scene| _ = scene.crowd(600, 10.0, |rng, _| in_a_row(rng, |rng| browse(rng, 0.5))));
    let recordings = recordings();
    nobody_is_banned(|scene| _ = scene.crowd(2000, LENGTH, |rng, _| recordings.choose(rng).unwrap().clone()));
}

/// A quiet site for two hours, where 200 clients ask for one page from second `from`, after each `wait`.
fn slow_swarm(from: i64, status: fn(i64) -> u16, wait: fn(&mut ChaCha8Rng) -> i64) -> usize {
    let mut scene = Scene::new(1);
    scene.lines.clear();
    for start in (0..7200).step_by(120) {
        let (client, visit) = (scene.client(), browse(&mut scene.rng, 0.3));
        scene.lines.extend(visit.into_iter().map(|(at, target)| Line {
            time: EPOCH + start + at as i64,
            client: client.clone(),
            target,
            status: 200,
        }));
    }
    for _ in 0..200 {
        let (client, mut at) = (scene.client(), from + scene.rng.random_range(0..360));
        while at < 7200 {
            scene.lines.push(Line {
                time: EPOCH + at,
                client: client.clone(),
                target: "/door".into(),
                status: status(at),
            });
            at += wait(&mut scene.rng);
        }
        scene.bots.insert(client);
    }
    let bans = detect(&scene.log()).0;
    assert!(bans.iter().all(|ban| scene.bots.contains(&ban.client)));
    bans.len()
}

#[test]
fn a_slow_swarm_is_banned_only_if_it_is_new_refused_and_on_a_timer() {
    let timer: fn(&mut ChaCha8Rng) -> i64 = |rng| rng.random_range(340..400);
    assert_eq!(slow_swarm(5400, |_| 403, timer), 200);
    assert_eq!(slow_swarm(5400, |_| 200, timer), 0, "a new fleet of apps");
    assert_eq!(slow_swarm(5400, |_| 401, timer), 0, "apps whose tokens have expired");
    assert_eq!(slow_swarm(0, |at| if at < 5400 { 200 } else { 403 }, timer), 0, "a fleet that the site turns against");
    assert_eq!(slow_swarm(5400, |_| 403, |rng| 1 + crate::scene::wait(rng, 200.0) as i64), 0, "people who try again");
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
