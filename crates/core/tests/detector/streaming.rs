//! What it means to be a streaming state machine.

use std::collections::BTreeSet;

use botbuster_core::detector::{Detector, Settings};
use rand::Rng;

use crate::scene::{EPOCH, LENGTH, Line, ONSET, Scene, detect, feed, flood, poisson, target};

fn attacked() -> Scene {
    let mut scene = Scene::new(4);
    scene.attack(&flood());
    scene
}

#[test]
fn cutting_the_log_short_changes_no_earlier_ban() {
    let log = attacked().log();
    let (all, _) = detect(&log);
    assert_eq!(all, detect(&log).0);
    for cut in [log.len() * 11 / 20, log.len() * 6 / 10, log.len() * 9 / 10] {
        let earlier =
            |bans: &[botbuster_core::detector::Ban]| bans.iter().take_while(|ban| ban.at <= log[cut - 1].time).count();
        let (some, _) = detect(&log[..cut]);
        assert!(earlier(&all) > 0);
        assert_eq!(some[..earlier(&some)], all[..earlier(&all)]);
    }
}

#[test]
fn absurd_times_gaps_and_disorder_do_not_blind_it() {
    let scene = attacked();
    let changes: [fn(&mut Vec<Line>); 5] = [
        |log| log[0].time = i64::MAX,
        |log| log.iter_mut().step_by(500).for_each(|line| line.time += 86_400 * 365),
        |log| log.iter_mut().step_by(500).for_each(|line| line.time = i64::MIN),
        |log| log.iter_mut().filter(|line| line.time >= EPOCH + ONSET as i64).for_each(|line| line.time += 86_400 * 3),
        |log| log.chunks_mut(100).for_each(<[Line]>::reverse),
    ];
    for change in changes {
        let mut log = scene.log();
        change(&mut log);
        scene.expect_caught(&detect(&log).0, 0.98);
    }
}

#[test]
fn the_rest_are_caught_when_the_banned_fall_silent() {
    let mut scene = attacked();
    let first_wave = scene.bots.clone();
    // Stragglers come long after the others were cut off, and are too few to matter alone.
    for late in 0..20 {
        let (bot, start) = (scene.client(), EPOCH + (ONSET + LENGTH) as i64 + 200 + late * 5);
        for at in poisson(&mut scene.rng, 10.0, 200.0) {
            let target = target(scene.rng.random_range(0..250));
            scene.lines.push(Line { time: start + at as i64, client: bot.clone(), target, status: 200 });
        }
        scene.bots.insert(bot);
    }
    let (mut detector, mut bans, mut blocked) = (Detector::new(Settings::default()), Vec::new(), BTreeSet::new());
    for line in scene.log() {
        if !blocked.contains(&line.client) {
            feed(&mut detector, &line);
            bans.extend(detector.take_bans().into_iter().inspect(|ban| _ = blocked.insert(ban.client.clone())));
        }
    }
    scene.expect_caught(&bans, 0.98);
    assert!(scene.bots.difference(&first_wave).filter(|bot| blocked.contains(bot)).count() >= 18);
}

#[test]
fn a_botnet_is_found_among_more_throwaway_addresses_than_fit() {
    let mut scene = attacked();
    scene.crowd(60_000, LENGTH, |_, number| vec![(0.0, format!("/{number}"))]);
    let mut settings = Settings::default();
    settings.max_clients = 10_000;
    let mut detector = Detector::new(settings);
    for line in scene.log() {
        feed(&mut detector, &line);
        assert!(detector.clients() <= 10_000);
    }
    assert!(detector.shed() > 0);
    scene.expect_caught(&detector.take_bans(), 0.95);
}

#[test]
fn a_silent_botnet_ends_and_its_clients_are_forgotten() {
    let (_, mut detector) = detect(&attacked().log());
    assert!(!detector.botnets()[0].ended);
    detector.advance(EPOCH + 7200);
    assert!(detector.botnets()[0].ended);
    assert_eq!((detector.clients(), detector.take_bans().len()), (0, 0));
}

#[test]
fn a_restored_snapshot_gives_the_same_bans() {
    let log = attacked().log();
    let (mut detector, mut bans) = (Detector::new(Settings::default()), Vec::new());
    for part in log.chunks(log.len() / 20) {
        part.iter().for_each(|line| feed(&mut detector, line));
        bans.extend(detector.take_bans());
        detector = Detector::restore(&detector.snapshot(), Settings::default()).unwrap();
    }
    detector.finish();
    bans.extend(detector.take_bans());
    let (whole, unbroken) = detect(&log);
    assert_eq!((bans, &detector.botnets()[0].targets), (whole, &unbroken.botnets()[0].targets));
    assert!(Detector::restore(&[200], Settings::default()).err().unwrap().to_string().contains("later release"));
}

#[test]
fn a_log_that_has_every_line_twice_hides_nothing() {
    let mut scene = attacked();
    scene.lines.extend(scene.lines.clone());
    scene.expect_caught(&detect(&scene.log()).0, 0.98);
}
