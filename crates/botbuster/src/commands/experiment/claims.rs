//! The paper's claims, beside what was measured.

use std::time::Instant;

use rand::SeedableRng;

use super::figure::Figure;
use super::shares::{BASE, Setup};
use super::{Lab, WINDOW_S};

pub fn check(lab: &Lab, figures: &[Figure]) -> Vec<(&'static str, String)> {
    // For each curve of `figure` whose name has `part`, its value at `x`, or its highest.
    let values = |figure: &str, part: &str, x: Option<f64>| {
        let curves = figures
            .iter()
            .filter(|one| one.name == figure)
            .flat_map(|one| &one.curves)
            .filter(|curve| curve.name.contains(part));
        let means = curves.map(|curve| {
            curve
                .points
                .iter()
                .filter(|point| x.is_none_or(|x| x == point.x))
                .map(|point| point.mean)
                .fold(0.0, f64::max)
        });
        means.map(|mean| format!("{mean:.1}%")).collect::<Vec<_>>().join(", ")
    };
    let at_end = |figure, part| values(figure, part, Some(WINDOW_S));
    let network = Setup { users: 50, bots: 50, ..BASE }.network(
        &lab.users,
        WINDOW_S,
        &mut rand_chacha::ChaCha8Rng::seed_from_u64(lab.seed),
    );
    let began = Instant::now();
    std::hint::black_box(network.published(WINDOW_S, BASE.epsilon));
    let milliseconds = began.elapsed().as_secs_f64() * 1000.0;
    let hard = "bots, alpha 50";
    vec![
        (
            "Users overlap little",
            format!(
                "{:.1}% of a visit's messages are in one of nine others ({} visits)",
                lab.users.overlap(),
                lab.users.count()
            ),
        ),
        (
            "With no botnet, at most 5% of users are banned",
            format!("at worst {} (epsilon 0.05, 0.1, 0.2)", values("no-bots", "users", None)),
        ),
        (
            "With a botnet, about none are",
            format!("{} after 120 s (epsilon 0.05, 0.1, 0.2)", at_end("epsilon", "users")),
        ),
        (
            "At alpha 50, over 80% of bots are found, rising toward all",
            format!(
                "{} after 10 s, {} after 120 s, {} after 1024 s",
                values("alpha", hard, Some(10.0)),
                at_end("alpha", hard),
                values("theorem-2", hard, Some(1024.0))
            ),
        ),
        ("More are found as epsilon rises", format!("{} (epsilon 0.05, 0.1, 0.2)", at_end("epsilon", "bots"))),
        ("More are found as alpha falls", format!("{} (alpha 0, 10, 50)", at_end("alpha", "bots"))),
        (
            "It runs in real time at 100 nodes",
            format!("{milliseconds:.1} ms for a decision on two minutes, on this machine"),
        ),
    ]
}
