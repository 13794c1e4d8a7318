//! Input that is damaged, or made to do harm. Overflow panics in these builds, so it shows too.

use botbuster_core::Client;
use botbuster_core::detector::{Decision, Detector, Request, RestoreError, Settings};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::scene::{DICTIONARY, EPOCH, FLOOD, Line, MAZE, ONE_PAGE, Scene, feed};

/// A log with bans, suspects and a rule to come, in under 1,000 s.
fn stormy() -> Scene {
    let mut scene = Scene::lasting(1, FLOOD.end, 8.0);
    scene.bots(60, FLOOD, 5.0, DICTIONARY);
    scene.bots(60, FLOOD, 8.0, ONE_PAGE);
    scene.swarm(FLOOD, 0.15, MAZE);
    scene
}

/// Ends the log, and asks everything that can be asked. Returns the decisions.
fn question(mut detector: Detector, client: &Client) -> Vec<Decision> {
    detector.finish();
    _ = (detector.incidents(), detector.botnets(), detector.swarm(), detector.traffic_by_host());
    _ = (detector.standing(client), detector.involvement(client));
    assert!(Detector::restore(&detector.snapshot(), Settings::default()).is_ok());
    detector.advance(i64::MAX);
    detector.take_decisions()
}

/// A snapshot in mid-flood, and the requests of the next moments.
fn interrupted() -> (Vec<u8>, Vec<Line>) {
    let (log, mut detector) = (stormy().log(), Detector::new(Settings::default()));
    let (before, after) = log.split_at(log.len() / 2);
    before.iter().for_each(|line| feed(&mut detector, line));
    (detector.snapshot(), after[..300].to_vec())
}

#[test]
fn a_truncated_snapshot_is_refused() {
    let (snapshot, _) = interrupted();
    for length in (0..snapshot.len()).step_by(snapshot.len() / 100).chain([1, snapshot.len() - 1]) {
        assert_eq!(Detector::restore(&snapshot[..length], Settings::default()).err(), Some(RestoreError::Damaged));
    }
}

#[test]
fn huge_and_binary_text_gives_only_short_and_plain_rules() {
    let (mut scene, mut detector) = (Scene::lasting(1, FLOOD.end, 8.0), Detector::new(Settings::default()));
    scene.swarm(FLOOD, 0.1, MAZE);
    let mut junk = vec![0; 100_000];
    scene.rng.fill(&mut junk[..]);
    let log = scene.log();
    for line in &log {
        if !scene.bots.contains(&line.client) {
            feed(&mut detector, line);
            continue;
        }
        let end = if scene.rng.random_bool(0.05) { junk.len() } else { 600 };
        let tail = &junk[scene.rng.random_range(0..500)..end];
        let target = [b"/\xff\"';{\n(.*)+\\/", tail].concat();
        let mut request = Request::new(line.time, line.client.clone(), b"G\xc3\0T", &target);
        request.agent = &junk[..end];
        detector.observe(request);
    }
    let decisions = question(detector, &log[log.len() - 1].client);
    let rules = decisions.into_iter().filter_map(|one| if let Decision::Rule(rule) = one { Some(rule) } else { None });
    let patterns: Vec<String> = rules.flat_map(|rule| [rule.method, rule.target, rule.agent]).flatten().collect();
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || r"^$[]()|?*+\/._-=&:".contains(letter);
    assert!(!patterns.is_empty());
    assert!(patterns.iter().all(|pattern| pattern.len() <= 400 && pattern.chars().all(is_plain)), "{patterns:?}");
}

#[test]
fn a_flood_that_names_thousands_of_hosts_is_still_banned() {
    let (mut scene, mut detector) = (Scene::lasting(1, FLOOD.end, 8.0), Detector::new(Settings::default()));
    let bots = scene.bots(5, FLOOD, 0.2, ONE_PAGE);
    for line in scene.log() {
        let host = if bots.contains(&line.client) { scene.rng.random::<[u8; 8]>() } else { *b"the.site" };
        let mut request = Request::new(line.time, line.client, b"GET", line.target.as_bytes());
        request.host = &host;
        detector.observe(request);
    }
    assert!(detector.traffic_by_host().len() <= 255);
    scene.expect_caught(&detector.take_bans(), 1.0);
    question(detector, bots.first().unwrap());
}

/// Whether anyone is banned or suspected in a stormy log whose times, in seconds from its start, are `changed`.
fn holds_anyone(changed: impl Fn(i64) -> i64) -> bool {
    let (log, mut detector) = (stormy().log(), Detector::new(Settings::default()));
    log.iter().for_each(|line| feed(&mut detector, &Line { time: changed(line.time - EPOCH), ..line.clone() }));
    question(detector, &log[log.len() - 1].client)
        .iter()
        .any(|one| matches!(one, Decision::Ban(_) | Decision::Suspect(_)))
}

#[test]
fn times_at_either_end_of_the_clock_do_no_harm() {
    const LAST: i64 = 4_000_000_000;
    for start in [0, -705, LAST - 900] {
        assert!(holds_anyone(|second| start + second), "from {start}");
    }
    // The clock stands still beyond its ends, so nobody is seen to keep on.
    for start in [i64::MIN, i64::from(u32::MAX) - 500, i64::MAX - 1000] {
        assert!(!holds_anyone(|second| start + second), "from {start}");
    }
}

#[test]
fn time_that_goes_back_or_leaps_in_mid_flood_does_no_harm() {
    for leap in [-70, -400, -3600, -EPOCH - 700, 2_000_000_000] {
        for at in [720, 800] {
            assert!(holds_anyone(|second| EPOCH + second + if second >= at { leap } else { 0 }), "{leap} s at {at}");
        }
    }
}

#[test]
fn time_that_keeps_jumping_about_bans_no_visitor() {
    for seed in 1..=3 {
        let (scene, mut rng) = (stormy(), ChaCha8Rng::seed_from_u64(seed));
        let (log, mut detector) = (scene.log(), Detector::new(Settings::default()));
        for part in log.chunks(200 * seed as usize) {
            let shift = [0, 0, 0, -90, -700, 5000, -EPOCH - 800, EPOCH][rng.random_range(0..8)];
            part.iter().for_each(|line| feed(&mut detector, &Line { time: line.time + shift, ..line.clone() }));
        }
        scene.expect_caught(&detector.take_bans(), 0.0);
        question(detector, &log[log.len() - 1].client);
    }
}
