//! The paper's theorems, on modelled botnets.

use std::collections::HashSet;

use botbuster_core::model::{Attack, Schedule, Strategy};
use botbuster_core::paper::{Counts, Indicators, botbuster, botnet_mir};

const SECONDS: f64 = 5000.0;

fn rates(attack: &Attack, bots: std::ops::Range<usize>) -> Indicators {
    let sent: Vec<u64> =
        attack.requests(SECONDS, 1).filter(|sent| bots.contains(&sent.bot)).map(|sent| sent.message).collect();
    Counts { requests: sent.len() as u64, distinct: HashSet::<&u64>::from_iter(&sent).len() as u64 }.indicators(SECONDS)
}

#[track_caller]
fn assert_within_3_percent(measured: f64, expected: f64) {
    assert!((measured / expected - 1.0).abs() < 0.03, "{measured} is not {expected}");
}

#[test]
fn theorem_1_under_both_schedules_and_unequal_rates() {
    for (schedule, spread, alpha) in
        [(Schedule::Poisson, 0.0, 10.0), (Schedule::Synchronous, 0.0, 3.0), (Schedule::Poisson, 0.9, 30.0)]
    {
        let mut attack = Attack::new(10);
        (attack.schedule, attack.rate_spread, attack.alpha) = (schedule, spread, alpha);
        let measured = rates(&attack, 0..10);
        assert_within_3_percent(measured.rho, botnet_mir(alpha, 10.0));
        assert_within_3_percent(measured.alpha, alpha);
    }
}

#[test]
fn a_sequential_scan_innovates_at_the_lesser_rate() {
    for alpha in [4.0, 25.0] {
        let mut attack = Attack::new(10);
        (attack.strategy, attack.alpha) = (Strategy::Sequential, alpha);
        assert_within_3_percent(rates(&attack, 0..10).rho, alpha.min(10.0));
    }
}

#[test]
fn disjoint_dictionaries_keep_the_botnets_rate_and_lower_each_bots() {
    let mut attack = Attack::new(10);
    assert_within_3_percent(rates(&attack, 0..1).rho, botnet_mir(10.0, 1.0));
    attack.strategy = Strategy::Disjoint;
    assert_within_3_percent(rates(&attack, 0..10).rho, botnet_mir(10.0, 10.0));
    assert_within_3_percent(rates(&attack, 0..1).rho, botnet_mir(1.0, 1.0));
}

/// Users who share nothing meet the theorem's condition exactly.
#[test]
fn theorem_2_finds_at_least_99_percent_of_the_bots_in_the_limit_and_no_user() {
    let found = |seconds: f64| -> usize {
        let trial = |seed| {
            let (mut clients, mut attack) = (vec![Vec::new(); 20], Attack::new(10));
            attack.alpha = 50.0;
            attack.requests(seconds, seed).for_each(|sent| clients[2 * sent.bot].push((0, sent.message)));
            Attack::new(10)
                .requests(seconds, !seed)
                .for_each(|sent| clients[2 * sent.bot + 1].push((sent.bot + 1, sent.message)));
            let botnet = botbuster(&clients, 0.2).unwrap();
            assert!(botnet.iter().all(|client| client % 2 == 0));
            botnet.len()
        };
        (0..10).map(trial).sum()
    };
    assert!(found(20.0) < 95 && found(4000.0) >= 99);
}
