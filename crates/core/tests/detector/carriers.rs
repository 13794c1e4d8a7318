//! Addresses that carry the visitors too. To hold one would take the site down for many.

use std::collections::BTreeSet;

use botbuster_core::detector::{Settings, Verdict};
use rand::seq::IndexedRandom;

use crate::outcome::Outcome;
use crate::scene::{DICTIONARY, EPOCH, FLOOD, LENGTH, ONE_PAGE, ONSET, Scene, browse};

/// Floods a site whose log shows only a CDN's addresses, and begins at second `start`.
#[track_caller]
fn only_carriers_are_told_of(start: f64) {
    for (script, pick) in [ONE_PAGE, DICTIONARY].into_iter().enumerate() {
        let mut scene = Scene::lasting(1, ONSET + 150.0, 2.0);
        scene.bots(20, FLOOD, 0.25, pick);
        let proxies = scene.behind_proxies(20);
        scene.lines.retain(|line| line.time >= EPOCH + start as i64);
        let log = scene.log();
        let outcome = Outcome::of(&log);
        assert_eq!((outcome.verdicts(), outcome.held().len()), (vec![Verdict::Doubt], 0), "script {script}");
        assert_eq!(BTreeSet::from_iter(outcome.detector.incidents().remove(0).carriers), proxies);

        let mut settings = Settings::default();
        settings.ban_suspects = true;
        assert_eq!(Outcome::with(settings, &log).bans(), []);
    }
}

#[test]
fn a_cdn_under_flood_is_never_held() {
    only_carriers_are_told_of(0.0);
}

#[test]
fn a_cdn_under_flood_is_never_held_with_no_calm_past_either() {
    only_carriers_are_told_of(ONSET);
}

#[test]
fn a_few_gateways_that_carry_a_rush_are_not_banned() {
    for size in [2, 12] {
        let mut scene = Scene::new(1);
        let gateways: Vec<_> = (0..size).map(|_| scene.client()).collect();
        for visit in 0..1500 {
            let gateway = gateways.choose(&mut scene.rng).unwrap();
            let (start, visit) = (ONSET + LENGTH * f64::from(visit) / 1500.0, browse(&mut scene.rng, 0.6));
            scene.play(gateway, start, visit);
        }
        let outcome = Outcome::of(&scene.log());
        assert_eq!((outcome.verdicts().len(), outcome.bans()), (1, vec![]), "{size} gateways");
    }
}

#[test]
fn a_cdn_under_a_flood_is_not_banned_for_a_few_visitors_who_come_directly() {
    let mut scene = Scene::lasting(1, 300.0, 1.0);
    scene.agent = "a bot's";
    scene.bots(20, 0.0..300.0, 0.1, ONE_PAGE);
    scene.behind_proxies(15);
    scene.agent = "";
    scene.visits(0.0..300.0, 20.0);
    let outcome = Outcome::of(&scene.log());
    assert_eq!((outcome.verdicts(), outcome.held().len()), (vec![Verdict::Doubt], 0));
}

#[test]
fn a_few_proxies_are_not_banned_though_a_fast_flood_drowns_their_visitors() {
    for seed in 1..4 {
        let mut scene = Scene::lasting(seed, 150.0, 8.0);
        scene.bots(30, 0.0..150.0, 0.1, ONE_PAGE);
        scene.behind_proxies(2);
        assert_eq!(Outcome::of(&scene.log()).bans(), [], "seed {seed}");
    }
}
