//! Challenges are evidence: those who ignore them are no crowd, and those who solve them may still be none.

use std::collections::BTreeSet;

use botbuster_core::Client;
use botbuster_core::detector::{Finding, Verdict};

use crate::outcome::Outcome;
use crate::scene::{LENGTH, Line, Scene, Visit, browse, poisson};

/// Challenges each of `clients` at its first request. With `solves`, it asks again at once, and has a pass from then on.
fn challenge(scene: &mut Scene, clients: Vec<Client>, solves: bool) {
    let (all, mut challenges) = (BTreeSet::from_iter(clients), Vec::new());
    let mut unseen = all.clone();
    for line in scene.lines.iter_mut().filter(|line| all.contains(&line.client)) {
        if unseen.remove(&line.client) {
            challenges.push(Line { outcome: Some(botbuster_core::Outcome::Challenged), status: 403, ..line.clone() });
        }
        line.has_pass = solves;
    }
    scene.lines.splice(..0, challenges);
}

fn judge(
    visit: fn(&mut rand_chacha::ChaCha8Rng, usize) -> Visit,
    solves: Option<bool>,
) -> (Vec<Verdict>, Vec<Finding>) {
    let mut scene = Scene::new(1);
    let clients = scene.crowd(2000, 150.0, visit);
    solves.into_iter().for_each(|solves| challenge(&mut scene, clients.clone(), solves));
    let outcome = Outcome::of(&scene.log());
    (outcome.verdicts(), outcome.findings())
}

#[test]
fn what_passes_for_a_crowd_is_none_if_it_ignores_its_challenges() {
    let visit = |rng: &mut _, _| browse(rng, 0.6);
    assert_eq!([None, Some(true)].map(|solves| judge(visit, solves).0), [[Verdict::Crowd]; 2]);
    let (verdicts, findings) = judge(visit, Some(false));
    assert!(verdicts == [Verdict::Doubt] && findings.contains(&Finding::IgnoreChallenges), "{findings:?}");
}

#[test]
fn to_solve_them_proves_nothing_by_itself() {
    let keeps_on = |rng: &mut _, _| poisson(rng, 10.0, LENGTH).into_iter().map(|at| (at, "/search".into())).collect();
    let (verdicts, findings) = judge(keeps_on, Some(true));
    assert!(verdicts != [Verdict::Crowd] && !findings.contains(&Finding::PassAndBrowse), "{findings:?}");
}

#[test]
fn those_who_solve_them_browse_and_leave_are_a_crowd() {
    let visit = |rng: &mut _, _| {
        let later = browse(rng, 0.3).into_iter().map(|(at, target)| (at + 10.0, target));
        [(0.0, "/sale".to_string())].into_iter().chain(later).collect()
    };
    let (verdicts, findings) = judge(visit, Some(true));
    assert!(verdicts == [Verdict::Crowd] && findings.contains(&Finding::PassAndBrowse), "{findings:?}");
}
