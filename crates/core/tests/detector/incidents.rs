//! How an incident ends, lasts, or follows another.

use botbuster_core::detector::{Decision, Detector, Settings, Verdict};

use crate::outcome::Outcome;
use crate::scene::{DICTIONARY, EPOCH, FLOOD, LENGTH, MAZE, ONE_PAGE, ONSET, Scene, feed};

#[test]
fn an_incident_ends_and_its_suspicions_lapse() {
    let mut scene = Scene::lasting(1, 2000.0, 4.0);
    let bots = scene.bots(150, FLOOD, 8.0, ONE_PAGE);
    let is_suspect = |detector: &Detector, bot| detector.involvement(bot).is_some_and(|part| part.is_suspect);
    let (log, mut detector) = (scene.log(), Detector::new(Settings::default()));
    let (flood, afterwards) = log.split_at(log.partition_point(|line| line.time < EPOCH + FLOOD.end as i64));

    flood.iter().for_each(|line| feed(&mut detector, line));
    assert!(bots.iter().all(|bot| is_suspect(&detector, bot)));
    afterwards.iter().for_each(|line| feed(&mut detector, line));
    assert!(!bots.iter().any(|bot| is_suspect(&detector, bot)));
    assert!(matches!(detector.take_decisions().last(), Some(Decision::Incident(revision)) if revision.ended));
}

#[test]
fn a_botnets_incident_is_last_seen_when_the_botnet_stops() {
    let mut scene = Scene::lasting(1, 1800.0, 8.0);
    scene.bots(100, FLOOD, 8.0, DICTIONARY);
    let incident = Outcome::of(&scene.log()).detector.incidents().remove(0);
    assert_eq!((incident.verdict, incident.ended), (Verdict::Attack, true));
    assert!((0..=60).contains(&(incident.last_seen - EPOCH - FLOOD.end as i64)), "{}", incident.last_seen);
}

#[test]
fn a_flood_never_becomes_the_calm_for_the_next() {
    // The first flood fills most of the log before the second.
    let mut scene = Scene::lasting(1, 3000.0, 10.0);
    let first = scene.bots(60, ONSET..1900.0, 6.0, ONE_PAGE);
    let second = scene.bots(60, 2800.0..3000.0, 6.0, ONE_PAGE);
    let outcome = Outcome::of(&scene.log());
    let [one, two] = &outcome.detector.incidents()[..] else { panic!("{:?}", outcome.verdicts()) };
    let ratio = two.usual_rate.unwrap() / one.usual_rate.unwrap();
    assert!(one.ended && (0.8..1.25).contains(&ratio), "the calm changed {ratio} times");
    assert!(outcome.suspected().is_superset(&(&first | &second)));
}

/// Whether holds from and until these times follow one another with no gap, to the second `end`.
fn is_unbroken(holds: &[(i64, i64)], end: f64) -> bool {
    holds.windows(2).all(|pair| pair[1].0 <= pair[0].1) && holds[holds.len() - 1].1 >= EPOCH + end as i64
}

#[test]
fn the_suspects_of_a_long_flood_are_renewed() {
    const END: f64 = 5000.0;
    let mut scene = Scene::lasting(1, END, 20.0);
    let bots = scene.bots(60, ONSET..END, 15.0, ONE_PAGE);
    let outcome = Outcome::of(&scene.log());
    assert_eq!(outcome.verdicts(), [Verdict::Doubt]);
    let suspicions = outcome.suspicions();
    for bot in bots {
        let own: Vec<_> = suspicions.iter().filter(|one| one.client == bot).map(|one| (one.at, one.until)).collect();
        assert!(is_unbroken(&own, END) && own.len() == 2, "{own:?}");
    }
}

#[test]
fn the_rule_of_a_long_swarm_is_renewed() {
    const END: f64 = 5000.0;
    let mut scene = Scene::lasting(1, END, 20.0);
    scene.swarm(ONSET..END, 0.3, MAZE);
    let rules = Outcome::of(&scene.log()).rules();
    let first: Vec<_> = rules.iter().filter(|rule| rule.id == 1).map(|rule| (rule.at, rule.until)).collect();
    assert!(is_unbroken(&first, END) && first.len() == 2, "{rules:?}");
}

#[test]
fn a_flood_cannot_hide_in_a_crowd_that_has_lasted() {
    for start in [ONSET + 900.0, ONSET + 4200.0] {
        let mut scene = Scene::lasting(1, start + LENGTH, 20.0);
        scene.visits(ONSET..start + LENGTH, 2.0);
        scene.bots(200, start..start + LENGTH, 8.0, ONE_PAGE);
        let outcome = Outcome::of(&scene.log());
        assert_eq!(outcome.verdicts(), [Verdict::Crowd, Verdict::Doubt], "from second {start}");
        scene.expect_named(&outcome.held(), 0.95);
    }
}

#[test]
fn an_incident_that_is_called_a_crowd_holds_nobody_even_after_a_restart() {
    let mut scene = Scene::lasting(1, 2000.0, 4.0);
    let bots = scene.bots(150, ONSET..2000.0, 8.0, ONE_PAGE);
    let (log, mut detector) = (scene.log(), Detector::new(Settings::default()));
    let (before, after) = log.split_at(log.partition_point(|line| line.time < EPOCH + FLOOD.end as i64));
    before.iter().for_each(|line| feed(&mut detector, line));
    assert_eq!([2, 1, 1].map(|incident| detector.call_crowd(incident)), [false, true, false]);

    let mut detector = Detector::restore(&detector.snapshot(), Settings::default()).unwrap();
    after.iter().for_each(|line| feed(&mut detector, line));
    assert!(!bots.iter().any(|bot| detector.involvement(bot).is_some_and(|part| part.is_suspect)));
    assert_eq!(detector.incidents().iter().map(|incident| incident.verdict).collect::<Vec<_>>(), [Verdict::Crowd]);
}
