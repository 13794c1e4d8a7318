//! The shares of bots and users that the published algorithm bans.

use botbuster_core::model::Attack;
use rand::Rng;

use super::figure::{Curve, Figure, Scale};
use super::trial::{Network, Shares, of_senders};
use super::users::Users;
use super::{Lab, WINDOW_S};

pub const LONGEST_WINDOW_S: f64 = 1024.0;
pub const BANNED: &str = "% banned";

#[derive(Clone, Copy)]
pub struct Setup {
    pub users: usize,
    pub bots: usize,
    pub alpha: f64,
    pub epsilon: f64,
}

pub const BASE: Setup = Setup { users: 10, bots: 10, alpha: 10.0, epsilon: 0.2 };

impl Setup {
    pub fn network(self, users: &Users, seconds: f64, rng: &mut impl Rng) -> Network {
        let mut attack = Attack::new(self.bots);
        attack.alpha = self.alpha;
        Network::new(users.draw(self.users, rng), of_senders(self.bots, attack.requests(seconds, rng.random())), rng)
    }
}

/// A solid curve for the bots if there are any, and a dashed one for the users.
pub fn curves(label: &str, colour: usize, xs: &[f64], trials: &[Vec<Shares>]) -> impl Iterator<Item = Curve> + use<> {
    let curve = |kind, n: usize| {
        Curve::averaged(
            format!("{kind}, {label}"),
            colour,
            xs,
            trials.iter().map(|trial| trial.iter().map(|shares| shares[n]).collect()),
        )
    };
    [curve("bots", 0), curve("users", 1).dashed()].into_iter().filter(|curve| !curve.points.is_empty())
}

fn run(lab: &Lab, users: &Users, times: &[f64], cases: [(String, Setup); 3]) -> Vec<Curve> {
    let case = |(colour, (label, setup)): (usize, (String, Setup))| {
        let trials = lab.repeat(|rng| {
            let network = setup.network(users, times[times.len() - 1], rng);
            times.iter().map(|&time| network.published(time, setup.epsilon)).collect()
        });
        curves(&label, colour, times, &trials)
    };
    cases.into_iter().enumerate().flat_map(case).collect()
}

fn by_alpha() -> [(String, Setup); 3] {
    [0.0, 10.0, 50.0].map(|alpha| (format!("alpha {alpha}"), Setup { alpha, ..BASE }))
}

pub fn over_time(lab: &Lab) -> Vec<Figure> {
    let times: Vec<f64> = (1..=WINDOW_S as u32).map(f64::from).collect();
    let by_epsilon =
        |bots| [0.05, 0.1, 0.2].map(|epsilon| (format!("epsilon {epsilon}"), Setup { bots, epsilon, ..BASE }));
    let by_size = [0, 10, 50].map(|bots| (format!("{bots} bots"), Setup { users: 50, bots, ..BASE }));
    let figure = |(name, title, cases): (&str, &str, _)| Figure {
        name: name.into(),
        title: title.into(),
        x: Scale::Linear("seconds"),
        y_label: BANNED,
        curves: run(lab, &lab.users, &times, cases),
    };
    let figures = [
        ("no-bots", "10 users and no bots", by_epsilon(0)),
        ("epsilon", "10 users and 10 bots, alpha 10", by_epsilon(10)),
        ("alpha", "10 users and 10 bots, epsilon 0.2", by_alpha()),
        ("size", "50 users, alpha 10, epsilon 0.2", by_size),
    ];
    figures.map(figure).into()
}

pub fn theorem_2(lab: &Lab) -> Vec<Figure> {
    let windows: Vec<f64> = (0..7).rev().map(|halvings| LONGEST_WINDOW_S / f64::from(1 << halvings)).collect();
    let (title, curves) =
        ("Theorem 2: 10 users and 10 bots as the window grows".into(), run(lab, &lab.long_users, &windows, by_alpha()));
    vec![Figure { name: "theorem-2".into(), title, x: Scale::Doubling("seconds"), y_label: BANNED, curves }]
}
