//! Both methods, where the paper does not go: users who overlap, and other strategies.

use botbuster_core::model::{Attack, FlashCrowd, Schedule, Strategy};
use rand::Rng;

use super::figure::{Curve, Figure, Scale};
use super::shares::{BANNED, BASE, Setup, curves};
use super::trial::{Network, Shares, of_senders};
use super::users::Users;
use super::{Lab, WINDOW_S};

const NODES: usize = 50;

fn both_methods(
    lab: &Lab,
    xs: &[f64],
    network: impl Fn(usize, &mut rand_chacha::ChaCha8Rng) -> Network + Sync,
) -> Vec<Curve> {
    let trials: Vec<(Vec<Shares>, Vec<Shares>)> = lab.repeat(|rng| {
        (0..xs.len())
            .map(|place| network(place, rng))
            .map(|network| (network.published(WINDOW_S, BASE.epsilon), network.default()))
            .unzip()
    });
    let (published, default): (Vec<_>, Vec<_>) = trials.into_iter().unzip();
    curves("as published", 1, xs, &published).chain(curves("default detector", 0, xs, &default)).collect()
}

pub fn overlap(lab: &Lab) -> Vec<Figure> {
    let pools = [0.0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8].map(|overlap| Users::modelled(overlap, WINDOW_S, lab.seed));
    let setup = Setup { users: NODES, bots: NODES, ..BASE };
    let mut curves = both_methods(lab, &pools.each_ref().map(Users::overlap), |place, rng| {
        setup.network(&pools[place], WINDOW_S, rng)
    });
    if lab.has_traces {
        let mut mark = Curve::predicted("your log's overlap", 4, &[lab.users.overlap(); 2], |_| 0.0);
        mark.points[1].mean = 100.0;
        curves.push(mark);
    }
    let x = Scale::Linear("% of a user's messages that one of nine other users sends too");
    vec![Figure {
        name: "overlap".into(),
        title: "50 modelled users and 50 bots, as the users overlap more".into(),
        x,
        y_label: BANNED,
        curves,
    }]
}

pub fn strategies(lab: &Lab) -> Vec<Figure> {
    let with = |change: fn(&mut Attack)| {
        let mut attack = Attack::new(NODES);
        change(&mut attack);
        Some(attack)
    };
    let cases = [
        ("random", with(|_| ())),
        ("in step", with(|attack| attack.schedule = Schedule::Synchronous)),
        ("unequal", with(|attack| attack.rate_spread = 0.9)),
        ("repeat", with(|attack| attack.strategy = Strategy::Repeat)),
        ("scan", with(|attack| attack.strategy = Strategy::Sequential)),
        ("all use all", with(|attack| attack.strategy = Strategy::Everything)),
        ("disjoint", with(|attack| attack.strategy = Strategy::Disjoint)),
        ("groups", with(|attack| attack.strategy = Strategy::Groups(3))),
        ("overlap", with(|attack| attack.strategy = Strategy::Overlapping(3))),
        ("busting", with(|attack| attack.strategy = Strategy::CacheBusting)),
        ("crowd", None),
    ];
    let places: Vec<f64> = (0..cases.len()).map(|place| place as f64).collect();
    let curves = both_methods(lab, &places, |place, rng| {
        let (mut users, seed) = (lab.users.draw(NODES, rng), rng.random());
        let (_, attack) = &cases[place];
        let bots = attack.as_ref().map(|attack| of_senders(NODES, attack.requests(WINDOW_S, seed)));
        if bots.is_none() {
            users.extend(of_senders(4 * NODES, FlashCrowd::new(4 * NODES).requests(WINDOW_S, seed)));
        }
        Network::new(users, bots.unwrap_or_default(), rng)
    });
    let (title, x) = (
        "50 users with 50 bots of each strategy, or with a flash crowd".into(),
        Scale::Names(cases.iter().map(|&(name, _)| name).collect()),
    );
    vec![Figure { name: "strategies".into(), title, x, y_label: BANNED, curves }]
}
