//! When nobody attacks, the governor is unseen.

use crate::play::{mean_score, play};
use crate::scene::{APP, END, ONSET, PERSON, Scene};

#[track_caller]
fn is_untouched_from(from: f64, event: impl Fn(&mut Scene)) {
    let score = mean_score(from, event);
    assert!(score.known.min(score.new).min(score.apps) >= 0.99 && score.challenged <= 0.025, "{score:.3?}");
}

/// 300 apps, each of which always has a request open, for 20 s at a time.
pub fn long_polls(scene: &mut Scene, from: f64) {
    for number in 0..300 {
        let app = scene.actor(APP);
        for round in 0..10 {
            let at = from + f64::from(number) / 15.0 + f64::from(20 * round);
            scene.view(app, at, |scene| (format!("/events?after={}", scene.word()), 0.0, 20.0));
        }
    }
}

#[test]
fn a_calm_site_from_its_first_second() {
    is_untouched_from(0.0, |_| {});
}

#[test]
fn more_visitors_whom_the_site_can_serve() {
    is_untouched_from(ONSET, |scene| scene.visitors(0.7 - scene.usual, ONSET..END));
}

#[test]
fn hundreds_of_long_polls_begin() {
    is_untouched_from(ONSET, |scene| long_polls(scene, ONSET));
}

#[test]
fn the_database_is_slow_for_a_while() {
    is_untouched_from(ONSET, |scene| {
        let times = (0.65 / scene.usual).min(3.0);
        scene
            .views
            .iter_mut()
            .filter(|view| (ONSET..ONSET + 30.0).contains(&view.at))
            .for_each(|view| view.work *= times);
    });
}

#[test]
fn it_lets_go_when_every_page_waits_for_an_outside_service() {
    is_untouched_from(ONSET + 15.0, |scene| {
        scene.views.iter_mut().filter(|view| view.at >= ONSET).for_each(|view| view.idle = 3.0);
    });
}

#[test]
fn one_section_waits_for_an_outside_service() {
    // Its requests fill the places until they are seen to hold nobody up. On about one site in eight that ends in strain.
    let score = mean_score(ONSET, |scene| {
        let is_shop = |target: &str| target.starts_with("/shop");
        scene
            .views
            .iter_mut()
            .filter(|view| view.at >= ONSET && is_shop(&view.target))
            .for_each(|view| view.idle = 4.0);
    });
    assert!(score.known.min(score.new).min(score.apps) >= 0.96 && score.challenged <= 0.07, "{score:.3?}");
}

#[test]
fn a_burst_that_drains_is_not_shed() {
    for seed in 0..8 {
        let mut scene = Scene::new(seed);
        let first = scene.views.len();
        scene.swarm(APP, 20.0 * scene.capacity(), ONSET..ONSET + 0.1, Scene::page);
        let played = play(scene);
        assert!(played.fates[first..].iter().all(|fate| fate.ended.is_some()), "{seed}");
    }
}

#[test]
fn a_dead_application_is_no_flood() {
    for seed in 0..8 {
        let mut scene = Scene::new(seed);
        scene.outage = ONSET..ONSET + 30.0;
        let played = play(scene);
        assert_eq!((played.last_strain, played.score(ONSET + 30.0).known), (0.0, 1.0), "{seed}");
    }
}

#[test]
fn a_large_busy_site_at_the_first_start() {
    is_untouched_from(ONSET, |scene| {
        (scene.workers, scene.start) = (scene.workers + 100, ONSET);
        scene.visitors(0.5, ONSET - 60.0..END);
    });
}

#[test]
fn visitors_fill_nine_tenths_of_the_application() {
    let score =
        mean_score(ONSET, |scene| scene.swarm(PERSON, (0.9 - scene.usual) * scene.capacity(), ONSET..END, Scene::page));
    assert!(score.known.min(score.new) >= 0.97 && score.challenged <= 0.015, "{score:.3?}");
}

#[test]
fn a_site_whose_reports_always_take_seconds() {
    is_untouched_from(ONSET, |scene| {
        scene.workers += 24;
        scene.views.retain(|view| view.actor % 4 == 0);
        scene.swarm(PERSON, 2.0, 0.0..END, |scene| {
            (format!("/report/{}.pdf", scene.word()), scene.between(3.0, 5.0), 0.0)
        });
    });
}
