//! Theorem 1, the identification condition, and Remark V.

use botbuster_core::model::{Attack, Schedule, Strategy};
use botbuster_core::paper::{Condition, Indicators, botnet_mir};
use rand::Rng;

use super::figure::{Curve, Figure, Scale};
use super::trial::{Trace, counts, of_senders};
use super::{Lab, WINDOW_S};

fn rates_figure(name: &str, title: &str, x: Scale, curves: Vec<Curve>) -> Figure {
    Figure { name: name.into(), title: title.into(), x, y_label: "new messages a second", curves }
}

fn bots(attack: &Attack, seconds: f64, rng: &mut impl Rng) -> Vec<Trace> {
    of_senders(attack.bots, attack.requests(seconds, rng.random()))
}

fn indicators(traces: &[Trace], times: &[f64]) -> Vec<Indicators> {
    counts(traces, times).iter().zip(times).map(|(counts, &time)| counts.indicators(time)).collect()
}

pub fn theorem_1(lab: &Lab) -> Vec<Figure> {
    let times: Vec<f64> = (8..=22).map(|half| (f64::from(half) / 2.0).exp2()).collect();
    let (mut mir, mut edr) = (Vec::new(), Vec::new());
    let cases = [
        ("Poisson, alpha 10", 10.0, Schedule::Poisson, Strategy::Random),
        ("synchronous, alpha 5", 5.0, Schedule::Synchronous, Strategy::Random),
        ("sequential, alpha 7", 7.0, Schedule::Poisson, Strategy::Sequential),
        ("sequential, alpha 20", 20.0, Schedule::Poisson, Strategy::Sequential),
    ];
    for (colour, (name, alpha, schedule, strategy)) in cases.into_iter().enumerate() {
        let mut attack = Attack::new(10);
        (attack.alpha, attack.schedule, attack.strategy) = (alpha, schedule, strategy);
        let trials = lab.repeat(|rng| indicators(&bots(&attack, 2048.0, rng), &times));
        let curve = |rate: fn(&Indicators) -> f64| {
            Curve::averaged(name, colour, &times, trials.iter().map(|trial| trial.iter().map(rate).collect()))
        };
        mir.push(curve(|rates| rates.rho));
        if strategy == Strategy::Random {
            mir.push(Curve::predicted(format!("R({alpha}, 10)"), colour, &times, |_| botnet_mir(alpha, 10.0)));
            edr.extend([
                curve(|rates| rates.alpha),
                Curve::predicted(format!("alpha = {alpha}"), colour, &times, |_| alpha),
            ]);
        } else {
            mir.push(Curve::predicted(format!("min({alpha}, 10)"), colour, &times, |_| alpha.min(10.0)));
        }
    }
    let figure = |name, title, curves| rates_figure(name, title, Scale::Doubling("seconds"), curves);
    vec![
        figure("theorem-1-mir", "Theorem 1: the MIR of 10 bots converges (lambda 10)", mir),
        figure("theorem-1-edr", "Theorem 1: the EDR estimate converges on alpha", edr),
    ]
}

pub fn condition(lab: &Lab) -> Vec<Figure> {
    let times: Vec<f64> = (10..=WINDOW_S as u32).map(f64::from).collect();
    let figure = |(name, title, users, size): (&str, &str, usize, usize)| {
        let trials = lab.repeat(|rng| {
            let nodes = [bots(&Attack::new(size), WINDOW_S, rng), lab.users.draw(users, rng)].concat();
            let [set, last, union] =
                [&nodes[..nodes.len() - 1], &nodes[nodes.len() - 1..], &nodes].map(|some| counts(some, &times));
            let rates = |n: usize| {
                let Condition { bot, sum, gamma, .. } = Condition::new(set[n], last[n], 0.2);
                [sum, union[n].distinct as f64, gamma, bot].map(|count| count / times[n])
            };
            (0..times.len()).map(rates).collect::<Vec<_>>()
        });
        let curve = |n: usize, name, colour| {
            Curve::averaged(
                name,
                colour,
                &times,
                trials.iter().map(|trial| trial.iter().map(|rates| rates[n]).collect()),
            )
        };
        let curves = vec![
            curve(0, "bound: nothing shared", 2).dashed(),
            curve(1, "measured MIR", 4),
            curve(2, "threshold gamma", 1),
            curve(3, "bound: one dictionary", 0).dashed(),
        ];
        let title = format!("The identification condition: {title} (below gamma is a botnet)");
        rates_figure(&format!("condition-{name}"), &title, Scale::Linear("seconds"), curves)
    };
    [
        ("user-user", "a user and a user", 2, 0),
        ("bots-user", "10 bots and a user", 1, 10),
        ("bots-bot", "10 bots and a bot", 0, 11),
    ]
    .map(figure)
    .into()
}

pub fn remark_5(lab: &Lab) -> Vec<Figure> {
    const SECONDS: f64 = 1000.0;
    let sizes = [2.0, 4.0, 8.0, 16.0, 32.0];
    let (mut whole, mut each) = (Vec::new(), Vec::new());
    for (colour, (name, strategy)) in
        [("shared dictionary", Strategy::Random), ("disjoint dictionaries", Strategy::Disjoint)].into_iter().enumerate()
    {
        let trials = lab.repeat(|rng| {
            sizes.map(|size| {
                let mut attack = Attack::new(size as usize);
                attack.strategy = strategy;
                let bots = bots(&attack, SECONDS, rng);
                [&bots[..], &bots[..1]].map(|some| indicators(some, &[SECONDS])[0].rho)
            })
        });
        for (n, curves) in [&mut whole, &mut each].into_iter().enumerate() {
            curves.push(Curve::averaged(
                name,
                colour,
                &sizes,
                trials.iter().map(|trial| trial.map(|rates| rates[n]).into()),
            ));
        }
    }
    whole.push(Curve::predicted("R(alpha, B)", 4, &sizes, |size| botnet_mir(10.0, size)));
    each.push(Curve::predicted("R(alpha, 1)", 4, &sizes, |_| botnet_mir(10.0, 1.0)));
    each.push(Curve::predicted("R(alpha / B, 1)", 2, &sizes, |size| botnet_mir(10.0 / size, 1.0)));
    let figure = |name, title, curves| rates_figure(name, title, Scale::Doubling("bots, B"), curves);
    vec![
        figure("remark-5-botnet", "Remark V: disjoint dictionaries leave the botnet's MIR the same", whole),
        figure("remark-5-bot", "Remark V: disjoint dictionaries lower each bot's MIR", each),
    ]
}
