//! The numbers behind the picture of a botnet.

use botbuster_core::detector::{Innovation, Portrait};
use botbuster_core::model::Strategy;

use crate::scene::{DICTIONARY, FLOOD, Scene, detect, flood};

fn portrait(scene: &Scene) -> Portrait {
    detect(&scene.log()).1.botnets().remove(0).portrait
}

/// The distinct messages over those that one list predicts, at each point that has enough requests to tell.
fn ratios(curve: &[Innovation]) -> Vec<f32> {
    let points = curve.iter().filter(|point| point.requests >= 300);
    points.map(|point| point.distinct as f32 / point.one_dictionary).collect()
}

#[test]
fn the_line_of_an_even_list_follows_the_urn_law() {
    let mut scene = Scene::lasting(1, FLOOD.end, 4.0);
    scene.bots(200, FLOOD, 8.0, DICTIONARY);
    let curve = portrait(&scene).bots;
    assert!(curve.len() > 10);
    for point in curve {
        let expected = 300.0 * (1.0 - (1.0 - 1.0 / 300_f32).powi(point.requests as i32));
        assert!((point.one_dictionary / expected - 1.0).abs() < 0.15, "{point:?} is not {expected}");
    }
}

#[test]
fn bots_lie_on_the_line_and_visitors_far_below_it() {
    for (strategy, alpha) in [(Strategy::Random, 10.0), (Strategy::CacheBusting, 3.0)] {
        let (mut scene, mut attack) = (Scene::lasting(1, FLOOD.end, 2.0), flood());
        (attack.strategy, attack.alpha) = (strategy, alpha);
        scene.attack(&attack);
        let portrait = portrait(&scene);
        let (bots, visitors) = (ratios(&portrait.bots), ratios(&portrait.visitors));
        assert!(bots.len() > 5 && bots.iter().all(|ratio| (0.8..1.25).contains(ratio)), "{strategy:?}: {bots:?}");
        assert!(visitors.len() > 5 && visitors.iter().all(|&ratio| ratio < 0.6), "{strategy:?}: {visitors:?}");
    }
}

#[test]
fn visitors_with_a_single_target_have_a_finite_line() {
    let mut scene = Scene::lasting(1, FLOOD.end, 4.0);
    scene.lines.iter_mut().for_each(|line| line.target = "/".into());
    scene.bots(200, FLOOD, 8.0, DICTIONARY);
    let Portrait { bots, visitors, .. } = portrait(&scene);
    assert!(!bots.is_empty() && !visitors.is_empty());
    assert!(bots.iter().chain(&visitors).all(|point| (1.0..=point.requests as f32).contains(&point.one_dictionary)));
}
