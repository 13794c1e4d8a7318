//! Who takes the server's time, with or without a calm past, and lone fast clients.

use botbuster_core::Client;
use botbuster_core::detector::{Behaviour, Decision, Detector, Settings, Verdict, When};
use rand::Rng;

use crate::outcome::Outcome;
use crate::scene::{EPOCH, FLOOD, LENGTH, Line, MAZE, ONE_PAGE, ONSET, Scene, feed, poisson, target};

const HOUR: f64 = 3600.0;

/// An hour of one visit in 5 s, and from its start a scraper with twice the visitors' pages.
fn chronic() -> Scene {
    let mut scene = Scene::lasting(1, HOUR, 5.0);
    scene.swarm(0.0..HOUR, 0.7, MAZE);
    scene
}

fn of_bots<'a>(log: &'a [Line], scene: &'a Scene, wanted: bool) -> impl Iterator<Item = &'a Line> {
    log.iter().filter(move |line| scene.bots.contains(&line.client) == wanted)
}

#[test]
fn a_scraper_that_the_log_begins_with_is_told_of_once_and_served_last() {
    let scene = chronic();
    let (log, outcome) = (scene.log(), Outcome::of(&scene.log()));
    let news = outcome.decisions.iter().filter(|decision| matches!(decision, Decision::Incident(_))).count();
    assert_eq!((outcome.verdicts(), news, outcome.held().len()), (vec![Verdict::Doubt], 1, 0));
    assert!(outcome.rules().iter().all(|rule| (rule.id, rule.when, rule.is_plain()) == (1, When::Strain, false)));
    assert!(outcome.decisions.iter().all(|decision| !matches!(decision, Decision::Rule(_))), "it is no plain rule");
    assert_eq!([true, false].map(|wanted| outcome.share_matched(of_bots(&log, &scene, wanted))), [1.0, 0.0]);

    let accounts = outcome.detector.accounts();
    let pages = |wanted| of_bots(&log, &scene, wanted).filter(|line| !line.target.contains('.')).count() as f64;
    let [scraper, visitors, ..] = &accounts.senders[..] else { panic!("{accounts:?}") };
    assert_eq!((&*scraper.words, scraper.behaviour), ("Requests for paths under /history/", Behaviour::Bots));
    assert!((scraper.share - pages(true) / (pages(true) + pages(false))).abs() < 0.05, "{accounts:?}");
    assert_eq!((visitors.behaviour, accounts.has_times, accounts.trouble), (Behaviour::People, false, None));
}

#[test]
fn a_lasting_scraper_is_not_the_usual_load_and_hides_no_flood() {
    let mut scene = Scene::lasting(1, HOUR, 5.0);
    scene.swarm(0.0..HOUR, 0.05, MAZE);
    let flood = scene.bots(100, 3000.0..3300.0, 10.0, ONE_PAGE);
    let outcome = Outcome::of(&scene.log());
    let surge = outcome.detector.incidents().pop().unwrap();
    assert!(surge.scrapers.is_empty() && surge.usual_rate.is_some_and(|usual| usual < 4.0), "{:?}", surge.usual_rate);
    assert!(outcome.suspected().intersection(&flood).count() > 90);
}

#[test]
fn a_scraper_and_a_surge_that_begin_together_are_one_incident_whose_rules_hold_always() {
    let mut scene = Scene::lasting(1, 3.0 * HOUR, 40.0);
    scene.swarm(2.0 * HOUR..3.0 * HOUR, 0.4, MAZE);
    scene.swarm(2.0 * HOUR..3.0 * HOUR, 1.0, ONE_PAGE);
    let outcome = Outcome::of(&scene.log());
    let [incident] = &outcome.detector.incidents()[..] else { panic!("not one incident") };
    assert!(!incident.ended && incident.usual_rate.is_some() && incident.scrapers.len() == 1);
    let mut of_scraper: Vec<_> = outcome.rules().iter().filter(|rule| rule.id == 1).map(|rule| rule.when).collect();
    of_scraper.dedup();
    assert_eq!(of_scraper, [When::Strain, When::Always], "it is found before the load has added up");
}

#[test]
fn a_few_costly_requests_count_only_where_the_log_shows_their_cost() {
    let mut scene = Scene::lasting(1, HOUR, 0.8);
    scene.swarm(0.0..HOUR, 1.2, MAZE);
    let mut log = scene.log();
    assert_eq!(Outcome::of(&log).verdicts(), []);
    log.iter_mut().for_each(|line| line.seconds = Some(if line.target.starts_with("/history") { 0.9 } else { 0.02 }));
    assert_eq!(Outcome::of(&log).verdicts(), [Verdict::Doubt]);
}

#[test]
fn its_rule_holds_always_once_the_site_is_in_trouble_and_failures_blame_nobody() {
    let fail =
        |log: &mut [Line]| log.iter_mut().filter(|line| line.time >= EPOCH + 1800).for_each(|line| line.status = 504);
    let (mut scraped, mut calm) = (chronic().log(), Scene::lasting(1, HOUR, 5.0).log());
    fail(&mut scraped);
    fail(&mut calm);
    let rules = Outcome::of(&scraped).rules();
    assert!(
        rules.iter().all(|rule| rule.id == 1 && (rule.when == When::Always) == (rule.at > EPOCH + 1800)),
        "{rules:?}"
    );
    assert_eq!(rules.last().map(|rule| rule.when), Some(When::Always));

    let calm = Outcome::of(&calm);
    let trouble = calm.detector.accounts().trouble.unwrap();
    assert!(
        calm.decisions.is_empty() && trouble.is_ongoing && trouble.since.abs_diff(EPOCH + 1800) <= 30,
        "{trouble:?}"
    );
}

#[test]
fn a_crawler_is_named_and_a_search_engine_gets_no_rule() {
    for (agent, name, rules) in [("Mozilla/5.0 (compatible; OwlBot/2)", "OwlBot", 1), ("Googlebot/2.1", "Googlebot", 0)]
    {
        let mut scene = Scene::lasting(1, 1200.0, 5.0);
        scene.agent = agent;
        scene.bots(4, 0.0..1200.0, 2.0, |rng| target(4 + 3 * rng.random_range(0..500)));
        let outcome = Outcome::of(&scene.log());
        assert_eq!(
            (outcome.detector.accounts().senders[0].crawler.as_deref(), outcome.rules().len()),
            (Some(name), rules)
        );
    }
}

#[test]
fn a_pulsing_scraper_keeps_its_rule_between_pulses() {
    let mut scene = Scene::lasting(1, HOUR, 2.0);
    (0..6).for_each(|pulse| scene.swarm(f64::from(900 + 450 * pulse)..f64::from(920 + 450 * pulse), 0.08, MAZE));
    let outcome = Outcome::of(&scene.log());
    let (first, incident) =
        (&outcome.rules()[0], outcome.detector.incidents().into_iter().find(|one| !one.scrapers.is_empty()));
    assert!(first.at < EPOCH + 1350 && first.until > EPOCH + HOUR as i64 && incident.is_some_and(|one| !one.ended));
}

#[test]
fn a_scraper_that_is_called_a_crowd_is_not_found_again() {
    let (log, mut detector) = (chronic().log(), Detector::new(Settings::default()));
    let (before, after) = log.split_at(log.len() / 2);
    before.iter().for_each(|line| feed(&mut detector, line));
    assert!(detector.call_crowd(1));
    detector = Detector::restore(&detector.snapshot(), Settings::default()).unwrap();
    after.iter().for_each(|line| feed(&mut detector, line));
    assert!(
        detector
            .take_decisions()
            .iter()
            .all(|one| matches!(one, Decision::Incident(news) if news.verdict == Verdict::Crowd))
    );
}

#[test]
fn a_site_with_no_parts_whose_readers_come_for_one_page_of_many_has_no_scraper() {
    let mut scene = Scene::lasting(1, HOUR, HOUR);
    for start in poisson(&mut scene.rng, 0.3, HOUR) {
        let (client, pages) = (scene.client(), if scene.rng.random_bool(0.2) { 2 } else { 1 });
        let visit =
            (0..pages).map(|page| (f64::from(page) * 40.0, format!("/word/{}", scene.rng.random::<u32>()))).collect();
        scene.play(&client, start, visit);
    }
    assert_eq!(Outcome::of(&scene.log()).decisions, []);
}

#[test]
fn fast_clients_are_banned_only_with_company_or_if_they_insist() {
    type Target = fn(usize) -> String;
    let [folder, file, photo]: [Target; 3] =
        [|n| format!("/dav/{n}"), |_| "/film".into(), |n| format!("/thumb/{n}.jpg")];
    for (size, target, status, banned) in [
        (1, folder, 200, 0),
        (2, folder, 200, 0),
        (5, file, 206, 0),
        (5, photo, 200, 0),
        (1, file, 200, 1),
        (1, folder, 403, 1),
        (3, folder, 200, 3),
    ] {
        let mut scene = Scene::lasting(1, FLOOD.end, 5.0);
        scene.status = status;
        scene.crowd(size, 1.0, |rng, user| {
            poisson(rng, 0.05, LENGTH).into_iter().zip(user * 100_000..).map(|(at, n)| (at, target(n))).collect()
        });
        assert_eq!(Outcome::of(&scene.log()).banned().len(), banned, "{size} for {} with {status}", target(0));
    }
}

#[test]
fn browsers_that_load_the_same_pages_with_their_parts_over_and_over_are_banned() {
    let mut scene = Scene::new(1);
    let bots = scene.crowd(10, 1.0, |rng, _| {
        let load = |(at, page): (f64, u64)| [page, 0, 1, 2, 3, page + 1, page + 2].map(|number| (at, target(number)));
        let moments = poisson(rng, 0.7, LENGTH);
        moments.into_iter().map(|at| (at, 4 + 3 * rng.random_range(0..20))).flat_map(load).collect()
    });
    assert_eq!(Outcome::of(&scene.log()).banned(), bots.into_iter().collect());
}

#[test]
fn each_host_has_its_own_incident_and_rule_and_made_up_hosts_do_not_split_a_flood() {
    let hosts = || {
        let mut scene = Scene::lasting(1, 1600.0, 1e9);
        for host in ["a.example", "b.example", "c.example"] {
            scene.host = host;
            scene.visits(0.0..1600.0, 3.0);
        }
        scene
    };
    let mut scene = hosts();
    for (host, onset) in [("a.example", ONSET), ("b.example", 1200.0)] {
        scene.host = host;
        scene.swarm(
            onset..1600.0,
            0.04,
            if onset == ONSET { MAZE } else { |rng| format!("/find?q={}", rng.random::<u32>()) },
        );
    }
    let incidents = Outcome::of(&scene.log()).detector.incidents();
    assert_eq!(Vec::from_iter(incidents.iter().map(|one| one.hosts.join(" "))), ["a.example", "b.example"]);
    for incident in &incidents {
        assert!(
            incident.all_rules().next().is_some()
                && incident.all_rules().all(|rule| rule.words.ends_with(&incident.hosts[0]))
        );
    }

    let mut scene = hosts();
    for (host, onset) in [("x.invalid", 700.0), ("y.invalid", 900.0), ("z.invalid", 1100.0)] {
        scene.host = host;
        scene.swarm(onset..1600.0, 0.04, MAZE);
    }
    assert_eq!(Outcome::of(&scene.log()).verdicts(), [Verdict::Doubt]);
}

#[test]
fn one_line_that_is_a_day_ahead_before_a_silence_wipes_nothing() {
    let mut scene = Scene::new(1);
    scene.swarm(FLOOD, 0.02, ONE_PAGE);
    let mut detector = Detector::new(Settings::default());
    let (log, wrong) = (scene.log(), EPOCH + 600);
    let (before, after) = log.split_at(log.partition_point(|line| line.time < wrong));
    before.iter().for_each(|line| feed(&mut detector, line));
    feed(&mut detector, &Line { time: wrong + 86_400, client: Client::from("192.0.2.1"), ..before[0].clone() });
    detector.advance(wrong + 4);
    assert_eq!(detector.now(), Some(wrong + 4));
    after.iter().for_each(|line| feed(&mut detector, line));
    assert!(detector.take_decisions().iter().any(|decision| matches!(decision, Decision::Rule(_))));
}
