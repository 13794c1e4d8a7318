//! Floods that the load gives away, whatever they ask for.

use botbuster_core::detector::{Finding, Verdict};
use rand::Rng;

use crate::outcome::Outcome;
use crate::scene::{DICTIONARY, EPOCH, FLOOD, LENGTH, MAZE, ONE_PAGE, ONSET, Pick, Scene};

#[test]
fn crude_floods_are_banned_for_their_pace() {
    let cache_buster: Pick = |rng| format!("/?{}", rng.random::<u64>());
    let random_path: Pick = |rng| format!("/{:x}", rng.random::<u64>());
    for (script, pick) in [ONE_PAGE, cache_buster, random_path, DICTIONARY].into_iter().enumerate() {
        for (size, gap) in [(3, 0.02), (30, 0.2)] {
            let mut scene = Scene::lasting(1, ONSET + 80.0, 2.0);
            let bots = scene.bots(size, ONSET..ONSET + 80.0, gap, pick);
            let outcome = Outcome::of(&scene.log());
            assert_eq!((outcome.verdicts(), outcome.banned()), (vec![Verdict::Attack], bots), "{size} of {script}");
            assert!(outcome.findings().iter().any(|finding| matches!(finding, Finding::Pace { .. })));
        }
    }
}

fn swarmed() -> Scene {
    let mut scene = Scene::new(1);
    scene.swarm(FLOOD, 0.025, MAZE);
    scene
}

#[test]
fn a_throwaway_swarm_gets_a_rule_that_spares_the_visitors() {
    let scene = swarmed();
    let outcome = Outcome::of(&scene.log());
    let sent_by =
        |bots: bool| scene.lines.iter().filter(|line| scene.bots.contains(&line.client) == bots).collect::<Vec<_>>();
    assert_eq!((outcome.verdicts(), outcome.held().len()), (vec![Verdict::Doubt], 0));
    assert!(outcome.share_matched(sent_by(true).into_iter()) > 0.95);
    assert!(outcome.share_matched(sent_by(false).into_iter()) < 0.005);
}

#[test]
fn a_flood_on_a_small_host_is_not_hidden_by_a_busy_one() {
    let mut scene = Scene::lasting(1, ONSET + 150.0, 0.25);
    scene.lines.iter_mut().for_each(|line| line.host = "busy.example");
    scene.host = "small.example";
    scene.visits(0.0..ONSET + LENGTH, 10.0);
    scene.bots(100, FLOOD, 6.5, DICTIONARY);
    let outcome = Outcome::of(&scene.log());
    scene.expect_caught(&outcome.bans(), 0.95);
    assert_eq!(outcome.detector.incidents()[0].hosts, ["small.example"]);
}

#[test]
fn a_log_of_forty_seconds_is_enough() {
    let mut scene = Scene::lasting(1, 40.0, 1.0);
    scene.bots(300, 20.0..40.0, 20.0 / 90.0, |_| "/".into());
    scene.expect_named(&Outcome::of(&scene.log()).held(), 0.95);
}

#[test]
fn two_minutes_of_a_busy_site_raise_no_alarm() {
    assert_eq!(Outcome::of(&Scene::lasting(1, 120.0, 0.1).log()).decisions, []);
}

#[test]
fn a_second_wave_that_repeats_the_first_is_banned_too() {
    for pause in [0, 700] {
        let mut scene = Scene::lasting(1, ONSET + 2.0 * LENGTH + f64::from(pause), 4.0);
        for bot in scene.bots(100, FLOOD, 8.0, DICTIONARY) {
            let sent = scene.lines.iter().filter(|line| line.client == bot);
            let again = sent.map(|line| ((line.time - EPOCH) as f64, line.target.clone())).collect();
            let twin = scene.client();
            scene.play(&twin, LENGTH + f64::from(pause), again);
            scene.bots.insert(twin);
        }
        scene.expect_caught(&Outcome::of(&scene.log()).bans(), 0.95);
    }
}

#[test]
fn a_flood_that_rises_over_hours_is_held() {
    const HOUR: f64 = 3600.0;
    let mut scene = Scene::lasting(1, 7.0 * HOUR, 60.0);
    // One more bot joins every three minutes, for four hours.
    for bot in 0..80 {
        scene.bots(1, 3.0 * HOUR + 180.0 * f64::from(bot)..7.0 * HOUR, 30.0, ONE_PAGE);
    }
    let outcome = Outcome::of(&scene.log());
    assert_eq!(outcome.verdicts(), [Verdict::Doubt]);
    scene.expect_named(&outcome.held(), 0.9);
}
