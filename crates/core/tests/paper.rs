//! The published formulas and algorithm.

use std::collections::HashSet;

use botbuster_core::paper::{self, Condition, Counts, Error, botnet_mir};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn counts() -> impl Strategy<Value = Counts> {
    let sizes = || prop_oneof![0..4_u64, 0..200_u64, 0..10_000_000_u64];
    (sizes(), sizes())
        .prop_map(|(distinct, repeats)| Counts { requests: distinct + 1 + repeats, distinct: distinct + 1 })
}

fn close(a: f64, b: f64) -> bool {
    a == b || (a - b).abs() <= 1e-11 * a.abs()
}

/// The paper's pseudo-code, word for word, on plain sets.
fn literal_botbuster(clients: &[Vec<u8>], epsilon: f64) -> Vec<usize> {
    let counts = |set: &[usize]| {
        let sent = || set.iter().flat_map(|&client| &clients[client]);
        Counts { requests: sent().count() as u64, distinct: sent().collect::<HashSet<_>>().len() as u64 }
    };
    let mut best = Vec::new();
    for pivot in 0..clients.len() {
        let mut set = vec![pivot];
        for other in (0..clients.len()).filter(|&other| other != pivot) {
            let union = [&set[..], &[other]].concat();
            if (counts(&union).distinct as f64) < Condition::new(counts(&set), counts(&[other]), epsilon).gamma {
                set = union;
            }
        }
        if set.len() > best.len().max(1) {
            best = set;
        }
    }
    best.sort_unstable();
    best
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 1000, ..ProptestConfig::default() })]

    #[test]
    fn the_reference_edr_lies_between_the_two_estimates(a in counts(), b in counts()) {
        let (first, second) = (a.indicators(1.0).alpha, b.indicators(1.0).alpha);
        let reference = Condition::new(a, b, 0.2).reference_edr;
        prop_assert!(reference >= first.min(second) * (1.0 - 1e-12) && reference <= first.max(second) * (1.0 + 1e-12));
    }

    #[test]
    fn gamma_lies_between_its_bounds(a in counts(), b in counts(), epsilon in 0.0..1.0) {
        let condition = Condition::new(a, b, epsilon);
        prop_assert!(condition.bot <= condition.gamma && condition.gamma <= condition.sum);
        prop_assert!(!condition.is_botnet(a.distinct + b.distinct), "clients who share nothing were joined");
    }

    #[test]
    fn the_condition_is_symmetric(a in counts(), b in counts()) {
        let (ab, ba) = (Condition::new(a, b, 0.2), Condition::new(b, a, 0.2));
        prop_assert!(close(ab.reference_edr, ba.reference_edr) && close(ab.gamma, ba.gamma));
    }

    #[test]
    fn r_gives_back_the_mir(sent in counts(), seconds in 0.1..1e4) {
        let rates = sent.indicators(seconds);
        prop_assert!(close(botnet_mir(rates.alpha, rates.lambda), rates.rho));
        prop_assert_eq!(botnet_mir(rates.alpha, rates.lambda), botnet_mir(rates.lambda, rates.alpha));
    }

    #[test]
    fn botbuster_is_the_pseudo_code(clients in prop::collection::vec(prop::collection::vec(0..40_u8, 0..15), 0..8)) {
        prop_assert_eq!(paper::botbuster(&clients, 0.2).unwrap(), literal_botbuster(&clients, 0.2));
    }
}

#[test]
fn known_values() {
    for (n1, d1, n2, d2, reference_edr, gamma) in [
        (120, 100, 120, 100, 600.0, 177.142857142857),
        (120, 100, 60, 40, 315.0, 119.636363636364),
        (1200, 600, 120, 110, 1214.13347137662, 647.942153503549),
        (50, 50, 40, 30, 720.0, 80.0),
        (20, 20, 20, 20, f64::INFINITY, 40.0),
    ] {
        let got = Condition::new(Counts { requests: n1, distinct: d1 }, Counts { requests: n2, distinct: d2 }, 0.2);
        assert!(close(got.reference_edr, reference_edr) && close(got.gamma, gamma), "{got:?}");
    }
}

#[test]
fn what_cannot_be_done_is_refused() {
    let too_many = vec![vec![0]; paper::MAX_CLIENTS + 1];
    assert_eq!(paper::botbuster(&too_many, 0.2), Err(Error::TooLarge(too_many.len())));
    assert_eq!(paper::botbuster(&[vec![0]], 1.0), Err(Error::Epsilon(1.0)));
}
