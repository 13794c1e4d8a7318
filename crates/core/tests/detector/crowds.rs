//! Events with no attacker: every ban is a mistake.

use botbuster_core::detector::{Finding, Spared, Verdict};
use rand::Rng;
use rand::seq::SliceRandom;

use crate::outcome::Outcome;
use crate::scene::{EPOCH, LENGTH, ONSET, Scene, Visit, browse, detect, poisson, target, wait};

/// There is no incident, or it is a crowd, and nobody is held.
#[track_caller]
fn nobody_is_held(stage: impl Fn(&mut Scene)) {
    let mut scene = Scene::new(1);
    stage(&mut scene);
    let outcome = Outcome::of(&scene.log());
    assert!(outcome.verdicts().iter().all(|&verdict| verdict == Verdict::Crowd), "{:?}", outcome.verdicts());
    assert_eq!((outcome.held().len(), outcome.rules().len()), (0, 0));
}

/// Bots could send the same lines, so the crowd may be challenged. The site's other visitors may not be, and nobody is banned.
#[track_caller]
pub fn only_the_crowd_may_be_held(stage: impl Fn(&mut Scene)) {
    let mut scene = Scene::new(1);
    let others = scene.log();
    stage(&mut scene);
    let outcome = Outcome::of(&scene.log());
    assert_eq!((outcome.verdicts().contains(&Verdict::Attack), outcome.banned().len()), (false, 0));
    let suspects = outcome.suspected();
    let of_suspects = others.iter().filter(|line| suspects.contains(&line.client)).count();
    let held = of_suspects as f64 / others.len() as f64 + outcome.share_matched(others.iter());
    assert!(held < 0.01, "{held} of the other visitors' requests are held");
}

fn entrance() -> Visit {
    ["/event/", "/event/a.css", "/event/a.js"].map(|target| (0.0, target.into())).into()
}

fn every(seconds: usize) -> impl Iterator<Item = f64> {
    (0..LENGTH as usize).step_by(seconds).map(|at| at as f64)
}

fn old_fleet(scene: &mut Scene) {
    for start in [0.0; 200].into_iter().chain([ONSET; 200]) {
        let (client, rng) = (scene.client(), &mut scene.rng);
        let polls =
            poisson(rng, 15.0, ONSET + LENGTH).into_iter().map(|at| (at, format!("/api/{}", rng.random_range(0..3))));
        let polls = polls.collect();
        scene.play(&client, start, polls);
    }
}

#[test]
fn a_rush_of_ordinary_visitors() {
    nobody_is_held(|scene| _ = scene.crowd(2000, LENGTH, |rng, _| browse(rng, 0.6)));
}

#[test]
fn people_who_stay_a_long_time() {
    nobody_is_held(|scene| _ = scene.crowd(400, 60.0, |rng, _| browse(rng, 1.0)));
}

#[test]
fn shoppers_who_wander_at_random() {
    only_the_crowd_may_be_held(|scene| {
        scene.crowd(400, 60.0, |rng, _| {
            let pages =
                poisson(rng, 10.0, LENGTH).into_iter().map(|at| (at, format!("/sale/{}", rng.random_range(0..200))));
            entrance().into_iter().chain(pages).collect()
        });
    });
}

#[test]
fn a_live_page_that_polls() {
    only_the_crowd_may_be_held(|scene| {
        scene.crowd(400, 60.0, |rng, _| {
            let polls =
                poisson(rng, 10.0, LENGTH).into_iter().map(|at| (at, format!("/event/news?_={}", rng.random::<u64>())));
            entrance().into_iter().chain(polls).collect()
        });
    });
}

#[test]
fn apps_on_a_timer_or_in_step_are_spared_and_mentioned() {
    for (spread, jitter) in [(0.0, 0.0), (60.0, 5.0)] {
        let mut scene = Scene::new(1);
        scene.crowd(400, spread, |rng, _| {
            every(15).map(|at| (at + jitter * rng.random::<f64>(), "/beat".into())).collect()
        });
        let (bans, detector) = detect(&scene.log());
        assert_eq!((bans.len(), detector.doubt().map(|doubt| doubt.reason)), (0, Some(Spared::OnTimer)));
    }
}

#[test]
fn dashboards_that_refresh_their_parts_in_any_order() {
    only_the_crowd_may_be_held(|scene| {
        scene.crowd(200, 60.0, |rng, _| {
            let mut parts: Vec<u32> = (0..15).collect();
            let refresh = |at| {
                parts.shuffle(rng);
                parts.iter().map(|part| (at, format!("/widget/{part}"))).collect::<Visit>()
            };
            every(30).flat_map(refresh).collect()
        });
    });
}

#[test]
fn a_gallery_that_loads_slowly_in_any_order() {
    only_the_crowd_may_be_held(|scene| {
        scene.crowd(600, 200.0, |rng, _| {
            (0..40).map(|n| (rng.random_range(0.0..90.0), format!("/gallery/{n}.jpg"))).collect()
        });
    });
}

#[test]
fn viewers_of_a_video() {
    only_the_crowd_may_be_held(|scene| {
        scene.crowd(300, 60.0, |rng, _| {
            let segments = every(6).zip(rng.random_range(0..300)..).map(|(at, n)| (at + 1.0, format!("/film/{n}.ts")));
            [(0.0, "/film/index.m3u8".into())].into_iter().chain(segments).collect()
        });
    });
}

#[test]
fn apps_that_each_poll_their_own_inbox() {
    only_the_crowd_may_be_held(|scene| {
        scene.crowd(200, 60.0, |rng, user| {
            poisson(rng, 3.0, LENGTH).into_iter().map(|at| (at, format!("/inbox?user={user}"))).collect()
        });
    });
}

#[test]
fn an_old_fleet_of_pollers_that_doubles() {
    nobody_is_held(old_fleet);
}

#[test]
fn everyone_reconnecting_after_an_outage() {
    nobody_is_held(|scene| {
        old_fleet(scene);
        scene.lines.retain(|line| !(ONSET as i64 - 400..ONSET as i64).contains(&(line.time - EPOCH)));
    });
}

#[test]
fn people_reloading_a_page_that_is_down() {
    only_the_crowd_may_be_held(|scene| {
        scene.status = 503;
        scene.crowd(600, 100.0, |rng, _| {
            poisson(rng, 10.0, 150.0).into_iter().map(|at| (at, "/tickets".into())).collect()
        });
    });
}

#[test]
fn people_who_reload_a_ticket_page_and_give_up_are_a_crowd() {
    for seed in 1..=3 {
        let mut scene = Scene::lasting(seed, ONSET + LENGTH, 3.0);
        scene.crowd(400, 60.0, |rng, _| {
            let (gap, patience) = (rng.random_range(3.0..15.0), wait(rng, 200.0));
            [0.0].into_iter().chain(poisson(rng, gap, patience)).map(|at| (at, "/tickets".into())).collect()
        });
        let outcome = Outcome::of(&scene.log());
        assert_eq!((outcome.verdicts(), outcome.banned().len()), (vec![Verdict::Crowd], 0), "seed {seed}");
        assert!(outcome.findings().iter().any(|finding| matches!(finding, Finding::Leave { .. })));
    }
}

#[test]
fn a_crawler_with_many_addresses() {
    for name in [target, |page| format!("/index.php?id={page}")] {
        only_the_crowd_may_be_held(|scene| {
            let mut pages = 0..;
            scene
                .crowd(40, 5.0, |rng, _| poisson(rng, 3.0, LENGTH).into_iter().zip(pages.by_ref().map(name)).collect());
        });
    }
}

#[test]
fn offices_behind_one_address_each() {
    nobody_is_held(|scene| {
        scene.crowd(25, 0.0, |rng, _| {
            let visit = |start: f64| browse(rng, 0.6).into_iter().map(move |(at, target)| (start + at, target));
            every(5).flat_map(visit).collect()
        });
    });
}
