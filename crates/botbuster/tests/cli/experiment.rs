use crate::common::{Folder, assert_has};

/// The mean of the first row of `figure` that begins with `row`.
fn mean(folder: &Folder, figure: &str, row: &str) -> f64 {
    let table = folder.read(&format!("a/{figure}.csv"));
    table.lines().find_map(|line| line.strip_prefix(row)).unwrap().split(',').next().unwrap().parse().unwrap()
}

#[test]
fn the_same_seed_gives_the_same_figures_and_they_bear_the_theory_out() {
    let folder = Folder::new();
    assert_has(&folder.ok("botbuster experiment --out a --trials 2"), "Wrote 14 figures");
    folder.ok(
        "RAYON_NUM_THREADS=1 botbuster experiment --out b --trials 2; diff -r a b; grep -q '</svg>' a/theorem-2.svg",
    );
    assert!((mean(&folder, "theorem-1-mir", "\"Poisson, alpha 10\",2048,") - 5.0).abs() < 0.15);
    assert!(mean(&folder, "strategies", "\"bots, default detector\",random,") > 95.0);
    assert!(mean(&folder, "strategies", "\"users, as published\",crowd,") > 50.0);
    assert_eq!(mean(&folder, "strategies", "\"users, default detector\",crowd,"), 0.0);
}

#[test]
fn visits_with_shared_assets_defeat_the_published_algorithm() {
    let folder = Folder::new();
    folder.ok("botbuster simulate --bots 0 --out calm.log; botbuster experiment --out a --trials 2 --traces calm.log");
    assert!(mean(&folder, "no-bots", "\"users, epsilon 0.2\",120,") > 30.0);
    assert_has(&folder.refused("head -50 calm.log | botbuster experiment --out b --traces -"), "needs 50 visits");
}
