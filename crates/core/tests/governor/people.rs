//! The governor knows people, and not only their addresses.

use botbuster_core::governor::{Credential, Decision, Governor, Outcome, Request, Standing, Tuning};

use crate::play::client;

const NOW: f64 = 100.0;

fn request(address: usize, credential: Option<Credential>, target: &'static str) -> Request<'static> {
    let mut request = Request::new(client(address), b"GET", target.as_bytes());
    request.credential = credential;
    request
}

/// It has served these in calm times. Now its application is full, and a swarm waits for `/search`.
fn full_after(calm: &[Request<'_>]) -> Governor {
    let mut governor = Governor::new(Tuning::default());
    for second in 0..40 {
        for request in calm.iter().chain([&request(0, None, "/search"), &request(0, None, "/poll")]) {
            let (ticket, _) = governor.arrive(request, second.into());
            governor.finish(ticket, Outcome::Answered(0.1), f64::from(second) + 0.1);
        }
    }
    governor.advance(NOW);
    for number in 0..300 {
        let (ticket, decision) = governor.arrive(&request(1000 + number, None, "/search"), NOW);
        // The first came in before their route was seen to be the cause.
        if number < 100 {
            governor.finish(ticket, Outcome::Unknown, NOW);
        }
        assert!(number < 200 || decision == Decision::Wait);
    }
    governor
}

/// Whether the governor takes `request` for an earlier visitor's.
fn came_before(governor: &mut Governor, request: &Request<'_>) -> bool {
    let before = governor.report(NOW).known.served;
    governor.arrive(request, NOW);
    governor.report(NOW).known.served > before
}

#[test]
fn a_session_and_a_token_keep_their_standing_at_a_new_address_and_an_unknown_one_has_none() {
    for kind in [Credential::Login, Credential::Token] {
        let mut governor = full_after(&[request(1, Some(kind(7)), "/")]);
        assert!(!came_before(&mut governor, &request(2, Some(kind(8)), "/search")));
        assert!(came_before(&mut governor, &request(3, Some(kind(7)), "/search")));
    }
}

#[test]
fn someone_who_has_just_logged_in_goes_before_newcomers_until_past_a_share() {
    let mut governor = full_after(&[]);
    let member = |address| request(address, Some(Credential::Login(7)), "/search");
    // Each is withdrawn again, so that the room stays the same.
    let mut is_admitted = |request: Request<'_>| {
        let (ticket, decision) = governor.arrive(&request, NOW);
        governor.finish(ticket, Outcome::Unknown, NOW);
        decision == Decision::Admit
    };
    let admitted = (0..200).filter(|&address| is_admitted(member(address + 1))).count();
    assert!((20..100).contains(&admitted), "{admitted}");
    assert!(is_admitted(request(1, Some(Credential::Login(8)), "/search")), "another member at the same address");
}

#[test]
fn a_suspects_open_page_goes_on_fetching_what_is_not_the_cause() {
    let mut governor = full_after(&[]);
    governor.note_served(&request(1, None, "/"), NOW);
    let mut decide = |address, target| {
        let mut request = request(address, None, target);
        request.standing = Standing::Suspect;
        governor.arrive(&request, NOW).1
    };
    assert_eq!(
        [decide(2, "/poll"), decide(1, "/search"), decide(1, "/poll")],
        [Decision::Wait, Decision::Wait, Decision::Admit]
    );
}

#[test]
fn one_governor_tells_another_who_came_before_and_tells_it_once() {
    let (mut one, mut other) = (full_after(&[request(1, None, "/")]), full_after(&[]));
    let visitors = one.take_new_visitors(NOW);
    assert_eq!((visitors.len(), one.take_new_visitors(NOW).len()), (2, 0));
    other.add_visitors(&visitors);
    assert!(came_before(&mut other, &request(1, None, "/search")));
}
