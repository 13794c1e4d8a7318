//! One incident for each episode, with its true beginning and end, and none for a quiet machine's small bursts.

use std::ops::Range;

use botbuster_core::detector::{Decision, Detector, Incident, Settings, Verdict};
use rand::Rng;

use crate::outcome::Outcome;
use crate::scene::{EPOCH, FLOOD, MAZE, ONSET, Scene, browse, feed};

#[track_caller]
fn assert_lasts(incident: &Incident, seconds: Range<f64>) {
    let (onset, end) = (incident.onset - EPOCH - seconds.start as i64, incident.last_seen - EPOCH - seconds.end as i64);
    assert!(onset.abs() <= 10 && end.abs() <= 10, "incident {} is off by {onset} s and {end} s", incident.id);
}

fn strain(scene: &mut Scene, seconds: Range<f64>) {
    let is_within = |time: i64| seconds.contains(&((time - EPOCH) as f64));
    scene.lines.iter_mut().for_each(|line| line.met_strain = is_within(line.time));
}

#[test]
fn two_scrapers_and_a_rush_one_after_another_are_three_incidents() {
    for pause in [0.0, 40.0, 300.0] {
        let [first, second, third] = [0.0, 1.0, 2.0].map(|place| ONSET + place * (180.0 + pause));
        let mut scene = Scene::lasting(1, third + 300.0, 2.0);
        scene.swarm(first..first + 180.0, 0.02, MAZE);
        scene.swarm(second..second + 180.0, 0.02, |rng| format!("/search?q={:x}", rng.random::<u32>()));
        scene.visits(third..third + 180.0, 0.15);
        let outcome = Outcome::of(&scene.log());
        assert_eq!(outcome.verdicts(), [Verdict::Doubt, Verdict::Doubt, Verdict::Crowd], "{pause}");
        let incidents = outcome.detector.incidents();
        assert_lasts(&incidents[0], first..first + 180.0);
        assert_lasts(&incidents[1], second..second + 180.0);
        assert!((incidents[2].onset - EPOCH - third as i64).abs() <= 10);
    }
}

#[test]
fn a_flood_that_pauses_and_comes_back_is_one() {
    let mut scene = Scene::lasting(1, ONSET + 600.0, 2.0);
    [0.0, 200.0, 400.0].into_iter().for_each(|after| scene.swarm(ONSET + after..ONSET + after + 100.0, 0.02, MAZE));
    let incidents = Outcome::of(&scene.log()).detector.incidents();
    assert_eq!(incidents.len(), 1);
    assert_lasts(&incidents[0], ONSET..ONSET + 500.0);
}

#[test]
fn a_strain_that_nothing_explains_is_an_incident_that_decides_nothing() {
    let mut scene = Scene::new(1);
    strain(&mut scene, 723.0..777.0);
    let outcome = Outcome::of(&scene.log());
    let [incident] = &outcome.detector.incidents()[..] else { panic!("{:?}", outcome.verdicts()) };
    assert!(incident.is_only_strain && incident.ended && outcome.decisions.is_empty());
    assert_lasts(incident, 723.0..777.0);
}

#[test]
fn a_strain_and_the_surge_or_the_scraper_behind_it_are_one_incident() {
    // A surge, a scraper that is too light to be one, and a busy log that begins in mid-flood.
    for (gap, onset) in [(0.03, ONSET), (0.3, ONSET), (0.03, 0.0)] {
        let mut scene = Scene::lasting(1, onset + 300.0, 1.0);
        scene.swarm(onset..onset + 200.0, gap, MAZE);
        scene.time_lines();
        strain(&mut scene, onset + 1.0..onset + 205.0);
        let incidents = Outcome::of(&scene.log()).detector.incidents();
        assert!(incidents.len() == 1 && !incidents[0].is_only_strain, "{gap} {onset}: {}", incidents.len());
        assert_lasts(&incidents[0], onset..onset + 205.0);
    }
}

#[test]
fn to_call_a_scraper_a_crowd_erases_nothing_and_can_be_taken_back() {
    let mut scene = Scene::new(1);
    scene.swarm(0.0..FLOOD.end, 0.2, MAZE);
    let mut detector = Detector::new(Settings::default());
    scene.log().iter().for_each(|line| feed(&mut detector, line));
    let facts = |detector: &Detector| {
        let incident = detector.incidents().remove(0);
        ((incident.onset, incident.last_seen, incident.requests, incident.scrapers.clone()), incident)
    };
    let (before, _) = facts(&detector);
    assert!(detector.call_crowd(1));
    let (after, called) = facts(&detector);
    assert_eq!((&after, called.verdict, called.all_rules().count()), (&before, Verdict::Crowd, 0));

    detector.take_decisions();
    assert!(detector.take_back_crowd(1) && !detector.take_back_crowd(1));
    let is_rule = |decision: &Decision| matches!(decision, Decision::Rule(_) | Decision::TraitRule(_));
    assert!(detector.take_decisions().iter().any(is_rule));
    assert_eq!(facts(&detector).1.verdict, Verdict::Doubt);
}

#[test]
fn an_idle_machine_has_no_incident_for_its_developer_but_has_one_for_a_flood() {
    const DAY: f64 = 86_400.0;
    let mut scene = Scene::lasting(1, 4.0 * DAY, 3000.0);
    let developer = scene.client();
    for start in (1..30).map(|session| f64::from(session) * 10_000.0) {
        for reload in 0..40 {
            let page = browse(&mut scene.rng, 0.0);
            scene.play(&developer, start + 20.0 * f64::from(reload), page);
        }
        let tests = (0..1500).map(|test| (f64::from(test) / 20.0, format!("/api/{}", test % 40))).collect();
        scene.play(&developer, start + 2000.0, tests);
    }
    assert_eq!(Outcome::of(&scene.log()).verdicts(), []);
    scene.bots(3, 3.8 * DAY..3.8 * DAY + 200.0, 0.02, |_| "/search".into());
    scene.expect_caught(&Outcome::of(&scene.log()).bans(), 1.0);
}
