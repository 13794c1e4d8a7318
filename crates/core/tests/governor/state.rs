//! What the governor remembers: across a restart, and under any input.

use std::collections::BTreeSet;

use botbuster_core::governor::{Decision, Governor, Outcome, Request, RestoreError, Tuning};
use proptest::prelude::*;

use crate::play::client;

/// Who came before, and that the search is costly and the logo is not.
fn learned() -> Governor {
    let mut governor = Governor::new(Tuning::default());
    for second in 0..60 {
        governor.learn(&client(1), b"GET", b"/search?q=a", Outcome::Answered(0.8), second.into());
        governor.learn(&"2001:db8::/64".into(), b"GET", b"/logo.png", Outcome::Answered(0.001), second.into());
    }
    governor
}

#[track_caller]
fn assert_has_learned(mut governor: Governor) {
    let mut ask = |client, target: &str| governor.arrive(&Request::new(client, b"GET", target.as_bytes()), 0.0).1;
    assert!((10..20).any(|number| ask(client(number), "/search?q=b") == Decision::Wait));
    assert_eq!([ask(client(30), "/logo.png"), ask(client(31), "/other.png")], [Decision::Admit, Decision::Wait]);
    assert_eq!([ask(client(1), "/search?q=b"), ask("2001:db8::/64".into(), "/search?q=b")], [Decision::Admit; 2]);
    assert_eq!(governor.report(0.0).known.served, 2);
}

#[test]
fn what_was_learned_outlasts_a_restart() {
    assert_has_learned(Governor::restore(&learned().snapshot(0.0), Tuning::default()).unwrap());
}

/// Never change a fixture: add one.
#[test]
fn a_snapshot_of_version_1_opens_whole() {
    assert_has_learned(Governor::restore(include_bytes!("snapshot-1.bin"), Tuning::default()).unwrap());
    assert_eq!(Governor::restore(&[2], Tuning::default()).err(), Some(RestoreError::Newer(2)));
}

#[test]
fn a_million_clients_and_routes_that_come_once_push_out_nothing() {
    let mut governor = learned();
    for number in 100..1_000_100 {
        let word: String = format!("{number}").bytes().map(|digit| char::from(digit - b'0' + b'a')).collect();
        let (ticket, _) = governor.arrive(&Request::new(client(number), b"GET", format!("/{word}").as_bytes()), 0.0);
        governor.finish(ticket, Outcome::Answered(0.1), 0.0);
    }
    let snapshot = governor.snapshot(100.0);
    assert!(snapshot.len() < 3 << 20, "{}", snapshot.len());
    assert_has_learned(Governor::restore(&snapshot, Tuning::default()).unwrap());
}

fn outcome() -> impl Strategy<Value = Outcome> {
    let seconds = || prop_oneof![0.0..5.0, any::<f64>(), Just(f64::NAN), Just(f64::INFINITY), Just(0.0)];
    let timed = [seconds().prop_map(Outcome::Answered).boxed(), seconds().prop_map(Outcome::Failed).boxed()];
    prop_oneof![timed[0].clone(), timed[1].clone(), Just(Outcome::Abandoned), Just(Outcome::Unknown)]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_damaged_snapshot_is_refused_or_harmless(edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4)) {
        let mut snapshot = learned().snapshot(0.0);
        edits.into_iter().for_each(|(place, byte)| *place.get_mut(&mut snapshot) = byte);
        if let Ok(mut governor) = Governor::restore(&snapshot, Tuning::default()) {
            prop_assert_eq!(governor.arrive(&Request::new(client(5), b"GET", b"/search?q=b"), 0.0).1, Decision::Admit);
        }
    }

    #[test]
    fn whatever_the_answers_each_wait_ends_once_and_the_snapshot_opens(
        steps in prop::collection::vec((0..5_usize, "/[ab]{0,2}", 0.0..0.3, prop::option::of(outcome())), 0..300),
    ) {
        let (mut governor, mut now, mut admitted, mut waiting) = (Governor::new(Tuning::default()), 0.0, Vec::new(), BTreeSet::new());
        for (number, target, pause, outcome) in steps {
            now += pause;
            match governor.arrive(&Request::new(client(number), b"GET", target.as_bytes()), now) {
                (ticket, Decision::Admit) => admitted.push(ticket),
                (ticket, _) => _ = waiting.insert(ticket),
            }
            if let Some((ticket, outcome)) = outcome.and_then(|outcome| admitted.pop().zip(Some(outcome))) {
                governor.finish(ticket, outcome, now);
            }
            governor.advance(now);
            for (ticket, decision) in governor.take_decisions() {
                prop_assert!(waiting.remove(&ticket) && decision != Decision::Wait);
                admitted.extend((decision == Decision::Admit).then_some(ticket));
            }
        }
        governor.advance(now + 60.0);
        prop_assert_eq!(BTreeSet::from_iter(governor.take_decisions().into_iter().map(|(ticket, _)| ticket)), waiting);
        prop_assert!(governor.report(now).limit >= 1.0);
        prop_assert!(Governor::restore(&governor.snapshot(now), Tuning::default()).is_ok());
    }
}

#[test]
fn streams_in_calm_times_do_not_make_a_later_flood_seem_ordinary() {
    let (mut governor, mut busy_until, mut ends) = (Governor::new(Tuning::default()), 0.0_f64, Vec::new());
    let mut most_in_flight = 0;
    for step in 0..4000 {
        let now = step as f64 / 100.0;
        let mut decisions = governor.take_decisions();
        if now < 20.0 {
            let (ticket, _) = governor.arrive(&Request::new(client(1), b"GET", b"/events"), now);
            governor.finish(ticket, Outcome::Unknown, now);
        }
        // One worker makes ten pages a second. It is asked for two, and then for fifty.
        if step % if now < 20.0 { 50 } else { 2 } == 0 {
            decisions.push(governor.arrive(&Request::new(client(step), b"GET", b"/page"), now));
        }
        for (ticket, _) in decisions.into_iter().filter(|&(_, decision)| decision == Decision::Admit) {
            busy_until = busy_until.max(now) + 0.1;
            ends.push((ticket, now, busy_until));
        }
        for (ticket, began, end) in ends.extract_if(.., |(.., end)| *end <= now) {
            governor.finish(ticket, Outcome::Answered(end - began), now);
        }
        governor.advance(now);
        most_in_flight = most_in_flight.max(ends.len());
    }
    assert!(most_in_flight < 15, "{most_in_flight}");
}
