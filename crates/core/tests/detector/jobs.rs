//! Machines that fetch the same files once each and leave are never banned. Those whose work has no end are.

use botbuster_core::detector::{Finding, Verdict};
use rand::Rng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;

use crate::outcome::Outcome;
use crate::scene::{EPOCH, FLOOD, Line, ONSET, Scene, Visit, poisson};

const FILES: usize = 700;

/// The targets that one machine asks for.
type Job = fn(&mut ChaCha8Rng) -> Vec<String>;

fn in_order(_: &mut ChaCha8Rng) -> Vec<String> {
    (0..FILES).map(|file| format!("/dist/{}/{file}.whl", file % 7)).collect()
}

fn at_speed(rng: &mut ChaCha8Rng, targets: Vec<String>) -> Visit {
    let pace = rng.random_range(5.0..15.0);
    targets.into_iter().enumerate().map(|(place, target)| (place as f64 / pace, target)).collect()
}

fn run(job: Job) -> Scene {
    let mut scene = Scene::new(1);
    let machines = scene.crowd(40, 60.0, |rng, _| {
        let targets = job(rng);
        at_speed(rng, targets)
    });
    scene.bots.extend(machines);
    scene
}

#[test]
fn no_kind_of_job_is_banned() {
    let jobs: [(&str, Job); 6] = [
        ("an installer", in_order),
        ("downloads side by side", |rng| {
            let mut files = in_order(rng);
            files.shuffle(rng);
            files
        }),
        ("an image's layers", |_| (0..FILES).map(|layer| format!("/v2/app/blobs/sha256:{layer:x}")).collect()),
        ("files from a script", |_| (0..FILES).map(|file| format!("/get.php?file={file}")).collect()),
        ("signed links", |rng| {
            in_order(rng).iter().map(|file| format!("{file}?key={:x}", rng.random::<u64>())).collect()
        }),
        ("a token before each file", |rng| {
            in_order(rng).into_iter().flat_map(|file| ["/token".into(), file]).collect()
        }),
    ];
    for (name, job) in jobs {
        let outcome = Outcome::of(&run(job).log());
        assert!(outcome.banned().is_empty() && !outcome.verdicts().contains(&Verdict::Attack), "{name}");
    }
    assert!(Outcome::of(&run(in_order).log()).held().is_empty(), "nor is it slowed while the site is well");
}

#[test]
fn a_job_that_must_ask_twice_for_each_file_is_not_banned() {
    for first_status in [302, 401, 429, 503] {
        let mut scene = run(in_order);
        let of_machines = scene.lines.iter().filter(|line| scene.bots.contains(&line.client));
        let first_tries: Vec<_> =
            of_machines.map(|line| Line { status: first_status, time: line.time - 1, ..line.clone() }).collect();
        scene.lines.extend(first_tries);
        assert!(Outcome::of(&scene.log()).banned().is_empty(), "{first_status}");
    }
}

#[test]
fn machines_at_a_job_are_spared_beside_a_flood_that_is_banned() {
    let mut scene = run(in_order);
    let machines = std::mem::take(&mut scene.bots);
    scene.bots(60, FLOOD, 0.05, |_| "/search".into());
    let outcome = Outcome::of(&scene.log());
    scene.expect_caught(&outcome.bans(), 1.0);
    assert!(outcome.banned().is_disjoint(&machines));
}

#[test]
fn the_same_files_over_and_over_or_made_up_ones_are_banned() {
    let floods: [Job; 2] = [
        |rng| in_order(rng).into_iter().cycle().take(6 * FILES).collect(),
        |rng| (0..3000).map(|_| format!("/product/{}", rng.random::<u32>())).collect(),
    ];
    for flood in floods {
        let scene = run(flood);
        scene.expect_caught(&Outcome::of(&scene.log()).bans(), 1.0);
    }
}

#[test]
fn a_funnel_that_is_gone_through_for_ever_is_held_early() {
    let mut scene = Scene::new(1);
    let bots = scene.crowd(80, 20.0, |rng, _| {
        let moments = poisson(rng, 1.0, 300.0);
        let step = |(place, at): (usize, f64)| {
            let steps =
                ["/shop".into(), format!("/shop/item/{}", rng.random_range(0..400)), "/cart".into(), "/pay".into()];
            (at, steps[place % 4].clone())
        };
        moments.into_iter().enumerate().map(step).collect()
    });
    let outcome = Outcome::of(&scene.log());
    let early = outcome.suspicions().into_iter().filter(|one| one.at < EPOCH + ONSET as i64 + 120);
    assert!(outcome.findings().contains(&Finding::Loop));
    assert_eq!(early.filter(|one| bots.contains(&one.client)).count(), bots.len());
}
