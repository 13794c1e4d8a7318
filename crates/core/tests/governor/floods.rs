//! Under each kind of flood, the site's own visitors are served.

use botbuster_core::governor::Standing;

use crate::application::Kind;
use crate::play::{mean_score, play};
use crate::scene::{APP, Actor, BOT, END, ONSET, PERSON, Role, Scene};

const FLOOD: std::ops::Range<f64> = ONSET..END;

/// At least `served` of the visitors' views are served in time, and at most `challenged` of the people are challenged.
#[track_caller]
fn is_withstood(served: f64, challenged: f64, flood: impl Fn(&mut Scene)) {
    let score = mean_score(ONSET, flood);
    assert!(score.known.min(score.new).min(score.apps) >= served && score.challenged <= challenged, "{score:.3?}");
}

fn search_rate(scene: &Scene, times: f64) -> f64 {
    times * scene.workers as f64 / scene.search_s
}

#[test]
fn a_few_fast_addresses() {
    is_withstood(0.99, 0.05, |scene| scene.botnet(BOT, 10, 5.0 * scene.capacity(), FLOOD, Scene::page));
}

#[test]
fn a_botnet_at_a_humans_pace() {
    is_withstood(0.99, 0.15, |scene| {
        let rate = 3.0 * scene.capacity();
        scene.botnet(BOT, (rate / 0.25) as usize, rate, FLOOD, Scene::page);
    });
}

#[test]
fn a_swarm_on_the_pages_that_people_read() {
    is_withstood(0.99, 0.75, |scene| scene.swarm(BOT, 3.0 * scene.capacity(), FLOOD, Scene::page));
}

#[test]
fn a_swarm_on_a_costly_route() {
    is_withstood(0.99, 0.06, |scene| scene.swarm(BOT, search_rate(scene, 6.0), FLOOD, Scene::search));
}

#[test]
fn few_requests_for_a_costly_route() {
    is_withstood(0.99, 0.03, |scene| scene.botnet(BOT, 50, search_rate(scene, 1.3), FLOOD, Scene::search));
}

#[test]
fn browsers_that_solve_every_challenge() {
    let solver = Actor { solves: true, ..BOT };
    is_withstood(0.98, 0.12, |scene| scene.swarm(solver, search_rate(scene, 4.0), FLOOD, Scene::search));
}

#[test]
fn a_flood_that_began_before_the_governor() {
    is_withstood(0.98, 0.08, |scene| {
        scene.start = ONSET - 10.0;
        scene.swarm(BOT, search_rate(scene, 3.0), 0.0..END, Scene::search);
    });
}

#[test]
fn behind_a_web_server_where_no_request_can_wait_long() {
    for start in [0.0, ONSET - 10.0] {
        is_withstood(0.98, 0.1, |scene| {
            (scene.longest_wait, scene.start) = (0.7, start);
            scene.swarm(BOT, search_rate(scene, 4.0), ONSET - start..END, Scene::search);
        });
    }
}

#[test]
fn pulses() {
    is_withstood(0.99, 0.15, |scene| {
        for start in [ONSET, ONSET + 30.0, ONSET + 60.0] {
            scene.botnet(BOT, 100, 5.0 * scene.capacity(), start..start + 8.0, Scene::page);
        }
    });
}

#[test]
fn costly_targets_that_end_like_the_sites_pictures() {
    is_withstood(0.88, 0.4, |scene| {
        let picture = |scene: &mut Scene| (format!("/static/{}.png", scene.word()), scene.search_s, 0.0);
        scene.swarm(BOT, search_rate(scene, 4.0), FLOOD, picture);
    });
}

#[test]
fn a_new_route_for_each_request() {
    is_withstood(0.9, 0.2, |scene| {
        let anything = |scene: &mut Scene| (format!("/{}?{}=1", scene.word(), scene.word()), scene.search().1, 0.0);
        scene.swarm(BOT, search_rate(scene, 4.0), FLOOD, anything);
    });
}

#[test]
fn bots_that_came_before() {
    let score = mean_score(ONSET, |scene| {
        let (rate, first) = (3.0 * scene.capacity(), scene.actors.len());
        scene.botnet(BOT, (rate / 0.4) as usize, rate, FLOOD, Scene::page);
        for bot in first..scene.actors.len() {
            let at = scene.between(20.0, 100.0);
            scene.view(bot, at, Scene::page);
        }
    });
    assert!(score.known >= 0.9 && score.new >= 0.9, "{score:.3?}");
}

#[test]
fn a_flood_beside_long_polls() {
    is_withstood(0.96, 0.12, |scene| {
        crate::harmless::long_polls(scene, 30.0);
        scene.swarm(BOT, search_rate(scene, 4.0), FLOOD, Scene::search);
    });
}

#[test]
fn archives_that_each_hold_one_of_two_workers_for_seconds() {
    let score = mean_score(ONSET, |scene| {
        let workers = std::mem::replace(&mut scene.workers, 2);
        scene.views.retain(|view| view.actor % workers == 0);
        let archive =
            |scene: &mut Scene| (format!("/git/snapshot/{}.tar.gz", scene.word()), scene.between(3.0, 8.0), 0.0);
        scene.botnet(BOT, 10, 3.0, FLOOD, archive);
    });
    assert!(score.known >= 0.65 && score.new >= 0.8, "{score:.3?}");
}

#[test]
fn an_application_that_refuses_what_it_has_no_worker_for() {
    let score = mean_score(ONSET, |scene| {
        scene.kind = Kind::Refuse;
        scene.swarm(BOT, search_rate(scene, 6.0), FLOOD, Scene::search);
    });
    assert!(score.known >= 0.9, "{score:.3?}");
}

#[test]
fn a_crush_of_people_is_served_as_far_as_it_fits() {
    let score = mean_score(ONSET, |scene| scene.visitors(4.0, FLOOD));
    assert!(score.known >= 0.95 && score.useful >= 0.8, "{score:.3?}");
}

#[test]
fn the_exempt_are_all_served_and_search_engines_keep_a_share() {
    let mut scene = Scene::new(1);
    scene.swarm(BOT, 4.0 * scene.capacity(), FLOOD, Scene::page);
    for (standing, times) in [(Standing::Exempt, 0.1), (Standing::SearchEngine, 1.0), (Standing::Suspect, 0.1)] {
        scene.botnet(Actor { standing, role: Role::Bot, ..APP }, 1, times * scene.capacity(), FLOOD, Scene::page);
    }
    let played = play(scene);
    let served = |standing| played.served(ONSET + 5.0, |actor| played.scene.actors[actor].standing == standing);
    assert_eq!(served(Standing::Exempt), 1.0);
    assert!(served(Standing::Suspect) < 0.02, "{}", served(Standing::Suspect));
    assert!((0.05..0.2).contains(&served(Standing::SearchEngine)), "{}", served(Standing::SearchEngine));
}

#[test]
fn a_newcomer_who_was_let_in_loses_no_form() {
    let mut scene = Scene::new(2);
    scene.swarm(Actor { solves: true, ..BOT }, search_rate(&scene, 6.0), FLOOD, Scene::search);
    scene.swarm(APP, search_rate(&scene, 3.0), FLOOD, Scene::search);
    scene.views.iter_mut().filter(|view| view.target.starts_with("/search")).for_each(|view| view.method = "POST");
    let mut forms = Vec::new();
    for at in scene.times(0.5, ONSET + 5.0..END - 20.0) {
        let person = scene.actor(PERSON);
        scene.view(person, at, Scene::page);
        scene.view(person, at + 15.0, Scene::search).method = "POST";
        forms.push(scene.views.len() - 1);
    }
    let played = play(scene);
    assert!(forms.len() > 10 && forms.iter().all(|&form| played.is_served(form) && !played.fates[form].was_challenged));
}

#[test]
fn all_of_it_stops_when_the_flood_does() {
    for seed in 0..8 {
        let mut scene = Scene::new(seed);
        scene.swarm(BOT, 4.0 * scene.capacity(), ONSET..ONSET + 30.0, Scene::page);
        let played = play(scene);
        assert!((ONSET + 30.0..ONSET + 45.0).contains(&played.last_strain), "{seed}: {}", played.last_strain);
        assert_eq!(played.score(ONSET + 33.0).challenged, 0.0);
    }
}

/// Moves every page to `place(word, rest)`, where the word is `cheap` or, for a search, `costly`.
fn move_pages(scene: &mut Scene, [cheap, costly]: [&str; 2], place: fn(&mut Scene, &str) -> String) {
    for number in 0..scene.views.len() {
        if scene.actors[scene.views[number].actor].role != Role::App {
            let word = if scene.views[number].target.starts_with("/search") { costly } else { cheap };
            scene.views[number].target = place(scene, word);
        }
    }
}

/// Browsers that solve challenges crawl the costly pages, which only a word deep in the target tells from the others.
#[track_caller]
fn is_told_apart(words: [&str; 2], place: fn(&mut Scene, &str) -> String, cause: &str) {
    let flood = |scene: &mut Scene| {
        scene.swarm(Actor { solves: true, ..BOT }, search_rate(scene, 3.0), FLOOD, Scene::search);
        move_pages(scene, words, place);
    };
    is_withstood(0.96, 0.12, flood);
    let mut scene = Scene::new(1);
    flood(&mut scene);
    assert_eq!(play(scene).cause, cause);
}

#[test]
fn costly_pages_deep_in_one_repository() {
    is_told_apart(["src", "blame"], |scene, word| format!("/team/app/{word}/{}", scene.word()), "GET /*/*/blame/**");
}

#[test]
fn costly_pages_in_a_thousand_repositories() {
    let place = |scene: &mut Scene, word: &str| {
        let owner = &scene.word()[..2];
        format!("/{owner}/{owner}-tools/{word}/branch/main/{}", scene.word())
    };
    is_told_apart(["src", "blame"], place, "GET /*/*/blame/**");
}

#[test]
fn costly_pages_that_differ_in_the_value_of_a_parameter() {
    let place = |scene: &mut Scene, word: &str| format!("/index.php?title={}&action={word}", scene.word());
    is_told_apart(["view", "history"], place, "GET /**?action=history");
}

fn slow_requests(scene: &mut Scene, actor: Actor, target: fn(&mut Scene) -> String) {
    let (first, seconds) = (scene.views.len(), scene.between(5.0, 12.0));
    let rate = scene.between(2.0, 4.0) * scene.workers as f64 / seconds;
    scene.swarm(actor, rate, FLOOD, Scene::page);
    for number in first..scene.views.len() {
        (scene.views[number].target, scene.views[number].work) = (target(scene), seconds);
    }
}

#[test]
fn archives_never_hold_all_the_workers() {
    let program = Actor { is_browser: false, ..BOT };
    is_withstood(0.97, 0.05, |scene| slow_requests(scene, program, |scene| format!("/dl/{}.tar.gz", scene.word())));
}

#[test]
fn slow_requests_that_could_be_long_polls_hold_them_once() {
    let program = Actor { is_browser: false, ..BOT };
    let score =
        mean_score(ONSET + 20.0, |scene| slow_requests(scene, program, |scene| format!("/export?id={}", scene.word())));
    assert!(score.known.min(score.new) >= 0.97, "{score:.3?}");
}

#[test]
fn hundreds_of_bots_that_came_before() {
    is_withstood(0.96, 0.5, |scene| {
        let (rate, size, first) = (3.0 * scene.capacity(), scene.between(200.0, 600.0), scene.actors.len());
        scene.botnet(BOT, size as usize, rate, FLOOD, Scene::page);
        for bot in first..scene.actors.len() {
            let at = scene.between(1.0, 60.0);
            scene.view(bot, at, |_| ("/static/a.png".into(), 0.0, 0.0));
        }
    });
}

#[test]
fn nobody_solves_a_challenge_for_nothing_and_those_who_wait_get_in() {
    for seed in 0..4 {
        let mut scene = Scene::new(seed);
        scene.swarm(Actor { solves: true, ..BOT }, 4.0 * scene.capacity(), FLOOD, Scene::page);
        // People whose busy page tries again every few seconds.
        let first = scene.views.len();
        for at in scene.times(0.5, ONSET + 5.0..END - 30.0) {
            let person = scene.actor(PERSON);
            (0..5).for_each(|retry| _ = scene.view(person, at + 6.0 * f64::from(retry), Scene::page));
        }
        let played = play(scene);
        // In the first seconds it is not yet known that the flood solves its challenges.
        let later = played.fates.iter().zip(&played.scene.views).filter(|(_, view)| view.at >= ONSET + 5.0);
        let solved = Vec::from_iter(later.map(|(fate, _)| fate).filter(|fate| fate.was_challenged));
        let refused = solved.iter().filter(|fate| fate.ended.is_none()).count();
        println!("seed {seed}: {refused} of {} who solved a challenge were refused", solved.len());
        assert!(solved.len() > 100 && refused * 20 <= solved.len(), "{seed}: {refused} of {}", solved.len());
        let people = played.fates[first..].chunks(5);
        let kept_out = people.clone().filter(|tries| tries.iter().all(|fate| fate.ended.is_none())).count();
        assert!(kept_out * 20 <= people.len(), "{seed}: {kept_out} of {}", people.len());
    }
}

#[test]
fn browsers_that_solve_challenges_on_several_costly_routes() {
    is_withstood(0.98, 0.08, |scene| {
        for (times, route) in [(1.8, "blame"), (0.7, "diff"), (0.5, "log")] {
            let first = scene.views.len();
            scene.swarm(Actor { solves: true, ..BOT }, search_rate(scene, times), FLOOD, Scene::search);
            scene.views[first..].iter_mut().for_each(|view| view.target = view.target.replace("search", route));
        }
    });
}
