//! People install this during an attack, so there is little calm past or none.

use botbuster_core::detector::{Behaviour, Decision, Finding, Verdict};
use rand::Rng;

use crate::outcome::Outcome;
use crate::scene::{EPOCH, MAZE, Scene};

#[test]
fn a_scraper_is_never_a_crowd_and_has_a_rule_within_90_seconds_however_short_the_calm() {
    for calm in [0.0, 30.0, 60.0, 120.0, 180.0] {
        // It is under three times the visitors, far above them, alone on a small site, and in browsers.
        for (visit_gap, gap, has_browsers) in
            [(0.7, 0.05, false), (3.0, 0.03, false), (10.0, 0.03, false), (1.0, 0.1, true)]
        {
            let mut scene = Scene::lasting(calm as u64, calm + 200.0, visit_gap);
            match has_browsers {
                true => scene.bots = scene.browsers(calm..calm + 200.0, gap, MAZE),
                false => scene.swarm(calm..calm + 200.0, gap, MAZE),
            }
            scene.time_lines();
            let (log, outcome, case) = (scene.log(), Outcome::of(&scene.log()), (calm, visit_gap));
            let is_crowd = |one: &Decision| matches!(one, Decision::Incident(news) if news.verdict == Verdict::Crowd);
            assert!(!outcome.decisions.iter().any(is_crowd), "{case:?}");
            assert_eq!(outcome.verdicts(), [Verdict::Doubt], "{case:?}");
            let first = outcome.rules().first().map(|rule| rule.at - EPOCH - calm as i64);
            assert!(first.is_some_and(|seconds| seconds <= 90), "{case:?}: {first:?}");
            assert_eq!(outcome.share_matched(log.iter().filter(|line| !scene.bots.contains(&line.client))), 0.0);
            assert!(outcome.held().is_subset(&scene.bots), "{case:?}");
        }
    }
}

#[test]
fn browsers_that_have_always_been_in_a_costly_maze_get_a_rule_for_their_pages_alone() {
    let mut scene = Scene::lasting(1, 1800.0, 2.0);
    scene.browsers(0.0..1800.0, 1.0, MAZE);
    scene.time_lines();
    let (log, outcome) = (scene.log(), Outcome::of(&scene.log()));
    let matched =
        |is_maze| outcome.share_matched(log.iter().filter(|line| line.target.starts_with("/history/") == is_maze));
    assert_eq!([matched(true), matched(false)], [1.0, 0.0]);
    let largest = &outcome.detector.accounts().senders[0];
    assert!(largest.behaviour == Behaviour::Bots && largest.findings.contains(&Finding::Stray), "{largest:?}");
}

#[test]
fn people_who_each_open_a_cheap_link_of_their_own_get_none() {
    let mut scene = Scene::lasting(1, 1800.0, 2.0);
    scene.browsers(0.0..1800.0, 0.5, |rng| format!("/ticket/{:x}", rng.random::<u64>()));
    scene.time_lines();
    assert!(Outcome::of(&scene.log()).rules().is_empty());
}

#[test]
fn a_past_that_is_too_short_is_never_said_to_show_the_usual_mix() {
    for seed in 0..4 {
        let mut scene = Scene::lasting(seed, 400.0, 0.3);
        scene.swarm(20.0..400.0, 0.1, MAZE);
        assert!(!Outcome::of(&scene.log()).findings().contains(&Finding::UsualMix));
    }
}
