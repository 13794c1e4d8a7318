//! What it means to be a streaming state machine.

use std::collections::BTreeSet;

use botbuster_core::detector::{Decision, Detector, Settings};
use rand::Rng;

use crate::outcome::{Outcome, time_of};
use crate::scene::{
    DICTIONARY, EPOCH, FLOOD, LENGTH, Line, MAZE, ONE_PAGE, ONSET, Scene, detect, feed, flood, poisson, target,
};

fn attacked() -> Scene {
    let mut scene = Scene::new(4);
    scene.attack(&flood());
    scene
}

/// Logs that lead to bans for a dictionary, bans for a pace, suspects and rules. Each goes on until its
/// incident ends, and comes with its decisions.
fn logs_with_every_answer() -> [(Vec<Line>, Vec<Decision>); 4] {
    let log = |stage: fn(&mut Scene), answers: fn(&Outcome) -> usize| {
        let mut scene = Scene::lasting(4, 1800.0, 8.0);
        stage(&mut scene);
        let outcome = Outcome::of(&scene.log());
        assert!(answers(&outcome) > 0 && outcome.detector.incidents()[0].ended);
        (scene.log(), outcome.decisions)
    };
    [
        log(|scene| _ = scene.bots(100, FLOOD, 8.0, DICTIONARY), |outcome| outcome.banned().len()),
        log(|scene| _ = scene.bots(5, FLOOD, 0.2, ONE_PAGE), |outcome| outcome.banned().len()),
        log(|scene| _ = scene.bots(100, FLOOD, 8.0, ONE_PAGE), |outcome| outcome.suspected().len()),
        log(|scene| scene.swarm(FLOOD, 0.1, MAZE), |outcome| outcome.rules().len()),
    ]
}

#[test]
fn cutting_the_log_short_changes_no_earlier_decision() {
    for (log, all) in logs_with_every_answer() {
        for cut in [3, 5, 9].map(|tenths| log.len() * tenths / 10) {
            let is_earlier = |decision: &&Decision| time_of(decision) <= log[cut - 1].time;
            let some = Outcome::of(&log[..cut]).decisions;
            assert!(some.iter().filter(is_earlier).eq(all.iter().filter(is_earlier)), "cut at line {cut}");
        }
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
            scene.lines.push(Line {
                time: start + at as i64,
                client: bot.clone(),
                target,
                status: 200,
                host: "",
                agent: "",
                seconds: None,
                outcome: None,
                has_pass: false,
                met_strain: false,
            });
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
fn a_restored_snapshot_gives_the_same_decisions() {
    for (log, all) in logs_with_every_answer() {
        let (mut detector, mut decisions) = (Detector::new(Settings::default()), Vec::new());
        for part in log.chunks(log.len() / 30) {
            part.iter().for_each(|line| feed(&mut detector, line));
            decisions.extend(detector.take_decisions());
            detector = Detector::restore(&detector.snapshot(), Settings::default()).unwrap();
        }
        detector.finish();
        decisions.extend(detector.take_decisions());
        assert_eq!(decisions, all);
    }
}

#[test]
fn a_restored_snapshot_tells_of_the_same_botnet() {
    let (_, detector) = detect(&attacked().log());
    let restored = Detector::restore(&detector.snapshot(), Settings::default()).unwrap();
    let [before, after] = [detector, restored].map(|detector| detector.botnets().remove(0));
    assert_eq!((before.targets, before.counts, before.portrait), (after.targets, after.counts, after.portrait));
    assert!(Detector::restore(&[200], Settings::default()).err().unwrap().to_string().contains("later release"));
}

#[test]
fn a_log_that_has_every_line_twice_hides_nothing() {
    let mut scene = attacked();
    scene.lines.extend(scene.lines.clone());
    scene.expect_caught(&detect(&scene.log()).0, 0.98);
}

/// `log` as it is written when most requests of the attack take `seconds`.
fn overloaded(mut log: Vec<Line>, seconds: std::ops::Range<i64>) -> Vec<Line> {
    let mut rng = Scene::new(1).rng;
    log.sort_by_cached_key(|line| {
        let is_slow = line.time > EPOCH + ONSET as i64 + 20 && rng.random_bool(0.7);
        line.time + if is_slow { rng.random_range(seconds.clone()) } else { 0 }
    });
    log
}

#[test]
fn slow_requests_lose_no_ban_and_never_turn_the_clock_back() {
    let scene = attacked();
    for seconds in [0..30, 0..60, 120..121] {
        let (mut detector, mut now) = (Detector::new(Settings::default()), None);
        let log = overloaded(scene.log(), seconds);
        // Only late lines follow the last prompt one.
        for line in log.iter().take_while(|line| line.time < EPOCH + (ONSET + LENGTH) as i64 - 1) {
            feed(&mut detector, line);
            assert!(std::mem::replace(&mut now, detector.now()) <= detector.now());
        }
        scene.expect_caught(&detect(&log).0, 0.98);
    }
}

#[test]
fn lines_that_come_after_a_silence_count_at_their_own_time() {
    let (log, mut detector) = (attacked().log(), Detector::new(Settings::default()));
    log[..1000].iter().for_each(|line| feed(&mut detector, line));
    detector.advance(log[1000].time + 200);
    log[1000..1020].iter().for_each(|line| feed(&mut detector, line));
    assert_eq!(detector.now(), Some(log[1019].time));
}

#[test]
fn the_number_of_threads_changes_no_decision() {
    let mut scene = Scene::lasting(5, ONSET + LENGTH, 0.5);
    scene.bots(5000, FLOOD, 20.0, DICTIONARY);
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| Outcome::of(&scene.log()).decisions)
    });
    assert!(one.len() > 4500 && one == three);
}

#[test]
fn in_a_long_attack_a_latecomer_needs_more_evidence_and_a_second_wave_does_not() {
    let mut scene = Scene::lasting(6, 3000.0, 1.0);
    let first = scene.bots(200, ONSET..3000.0, 10.0, DICTIONARY);
    let late = scene.bots(1, 1700.0..3000.0, 10.0, DICTIONARY);
    let wave = scene.bots(200, 2500.0..3000.0, 10.0, DICTIONARY);
    let bans = detect(&scene.log()).0;
    scene.expect_caught(&bans, 1.0);
    let lowest_bar = |bots: &BTreeSet<_>| {
        bans.iter().filter(|ban| bots.contains(&ban.client)).map(|ban| ban.threshold).fold(f32::INFINITY, f32::min)
    };
    assert!(lowest_bar(&late) >= lowest_bar(&first) + 10.0 && lowest_bar(&wave) < lowest_bar(&late));
}

#[test]
fn a_flood_that_is_no_surge_is_found_on_a_busy_site() {
    let mut scene = Scene::lasting(7, 1200.0, 0.25);
    (0..100).for_each(|step| _ = scene.bots(2, ONSET + 2.0 * f64::from(step)..1200.0, 10.0, DICTIONARY));
    scene.expect_caught(&detect(&scene.log()).0, 0.98);
}

#[test]
fn a_large_botnet_is_given_time_to_be_banned_before_anyone_is_suspected() {
    let mut scene = Scene::lasting(8, ONSET + 105.0, 1.0);
    scene.bots(30_000, FLOOD, 15.0, DICTIONARY);
    let outcome = Outcome::of(&scene.log());
    scene.expect_caught(&outcome.bans(), 0.5);
    assert_eq!(outcome.suspected().len(), 0);
    // The last look is never one of those that are left out.
    assert_eq!(outcome.bans().last().map(|ban| ban.at), Some(EPOCH + ONSET as i64 + 110));
}

#[test]
fn the_end_of_a_log_gets_a_look_however_seldom_they_were_due() {
    let mut scene = Scene::lasting(1, ONSET + 235.0, 4.0);
    scene.bots(300, ONSET..ONSET + 235.0, 2.0, DICTIONARY);
    // These come after the last routine look.
    let late = scene.bots(5, ONSET + 211.0..ONSET + 235.0, 0.7, DICTIONARY);
    assert!(late.is_subset(&Outcome::of(&scene.log()).banned()));
}
