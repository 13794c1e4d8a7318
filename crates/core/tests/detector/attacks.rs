use botbuster_core::detector::Detector;
use botbuster_core::model::{Attack, Schedule, Strategy};

use crate::scene::{EPOCH, ONSET, Scene, browse, detect, flood};

#[track_caller]
fn caught(change: impl Fn(&mut Attack)) -> Detector {
    let (mut scene, mut attack) = (Scene::new(1), flood());
    change(&mut attack);
    scene.attack(&attack);
    let (bans, detector) = detect(&scene.log());
    scene.expect_caught(&bans, 0.98);
    detector
}

#[test]
fn a_growing_dictionary_is_found_and_described() {
    let botnets = caught(|_| ()).botnets();
    let [botnet] = &botnets[..] else { panic!("{} botnets", botnets.len()) };
    assert!((botnet.onset - EPOCH - ONSET as i64).abs() <= 10);
    assert!(botnet.first_ban - botnet.onset <= 90);
    let rates = botnet.indicators();
    assert!((38.0..42.0).contains(&rates.lambda) && (2.7..4.0).contains(&rates.alpha), "{rates:?}");
    assert!(botnet.collateral.clients > 500 && botnet.collateral.banned <= 1);
}

#[test]
fn synchronous_bots() {
    caught(|attack| attack.schedule = Schedule::Synchronous);
}

#[test]
fn a_few_fast_bots_of_unequal_rates() {
    caught(|attack| (attack.bots, attack.rate, attack.rate_spread) = (25, 1.0, 0.8));
}

#[test]
fn one_target_at_a_human_pace_makes_suspects() {
    let (mut scene, mut attack) = (Scene::new(1), flood());
    attack.strategy = Strategy::Repeat;
    scene.attack(&attack);
    scene.expect_suspected(0.98);
}

#[test]
fn cache_busting() {
    caught(|attack| attack.strategy = Strategy::CacheBusting);
}

#[test]
fn separate_dictionaries_are_separate_botnets() {
    assert_eq!(caught(|attack| (attack.strategy, attack.alpha) = (Strategy::Groups(3), 0.2)).botnets().len(), 3);
}

#[test]
fn parts_that_share_a_dictionary_are_one_botnet() {
    assert_eq!(caught(|attack| (attack.strategy, attack.alpha) = (Strategy::Overlapping(3), 0.2)).botnets().len(), 1);
}

#[test]
fn an_attack_under_cover_of_a_crowd() {
    let mut scene = Scene::new(2);
    scene.crowd(1500, 300.0, |rng, _| browse(rng, 0.6).into_iter().map(|(at, to)| (at, format!("/new{to}"))).collect());
    scene.attack(&flood());
    scene.expect_caught(&detect(&scene.log()).0, 0.98);
}

#[test]
fn a_log_that_begins_with_the_attack() {
    let mut scene = Scene::new(3);
    scene.attack(&flood());
    scene.lines.retain(|line| line.time >= EPOCH + ONSET as i64);
    scene.expect_caught(&detect(&scene.log()).0, 0.97);
}
