use botbuster_logs::handling::Group::{self, *};
use botbuster_logs::handling::Outcome::{self, *};

use super::*;
use crate::incident::{ApplicationStatus, Condition};
use crate::state::Stretch;

type Requests<'a> = &'a [(Group, Outcome, u64)];

fn status(requests: Requests<'_>, condition: Option<Condition>) -> Status {
    let mut latest = Stretch { seconds: 5, ..Stretch::default() };
    for &(group, outcome, count) in requests {
        latest.groups[group][outcome] += count;
        latest.load.requests += count;
    }
    let applications = Vec::from_iter(condition.map(|condition| ApplicationStatus { condition, ..Default::default() }));
    let mut status = Status { now: Some(1000), applications, ..Status::default() };
    (status.present.latest, status.present.of_earlier_visitors) = (latest, latest);
    status
}

fn flood() -> Incident {
    let mut incident: Incident = serde_json::from_str(include_str!("../../../tests/fixtures/incident-2.json")).unwrap();
    (incident.onset, incident.last_seen, incident.ended) = (500, 1000, false);
    incident
}

#[test]
fn the_state_follows_from_how_requests_ended() {
    use Condition::{Strained, Well};
    let cases: [(Requests<'_>, _, _, _); 18] = [
        (&[], None, "well", "Not known"),
        (&[(Newcomers, Served, 98), (Newcomers, Failed, 2)], None, "well", "Yes"),
        (&[(Newcomers, Served, 80), (Newcomers, Failed, 20)], None, "struggling", "Not all"),
        (&[(Newcomers, Served, 20), (Newcomers, Failed, 80)], None, "failing", "No"),
        (&[(Newcomers, Failed, 1)], None, "failing", "No"),
        (&[(Newcomers, Failed, 10), (Unwanted, Refused, 1000)], Some(Well), "failing", "No"),
        (&[(Newcomers, Cached, 50)], Some(Condition::Failing), "failing", "From the cache"),
        (&[(Newcomers, Served, 98), (Unwanted, Refused, 1000)], None, "under_load", "Yes"),
        (&[(Unwanted, Refused, 50)], None, "under_load", "Not known"),
        (&[(EarlierVisitors, Served, 10), (Newcomers, Refused, 90)], Some(Strained), "under_load", "Earlier ones are"),
        (&[(EarlierVisitors, Served, 9), (EarlierVisitors, Refused, 10)], Some(Strained), "turning_away", "No"),
        (&[(RuledOut, Refused, 30)], Some(Well), "turning_away", "No"),
        (&[(RuledOut, Refused, 10), (Newcomers, Served, 90)], Some(Well), "turning_away", "Not all"),
        (&[(RuledOut, Refused, 4), (Newcomers, Served, 96)], Some(Well), "well", "Yes"),
        (&[(UnderOwnRules, Refused, 30)], Some(Well), "under_load", "Not known"),
        (&[(UnderOwnRules, Refused, 900), (Newcomers, Served, 5)], None, "under_load", "Those that no rule holds are"),
        (&[(UnderOwnRules, Refused, 30), (EarlierVisitors, Served, 70)], Some(Well), "well", "Yes"),
        (&[(Newcomers, Challenged, 9), (Newcomers, Served, 20)], Some(Well), "well", "After a challenge"),
    ];
    for (requests, condition, state, short) in cases {
        let site = SiteStatus::of(&status(requests, condition));
        assert_eq!((site.state.name(), site.visitors.short), (state, short), "{requests:?}");
    }
}

#[test]
fn our_refusals_of_a_flood_are_no_failure_and_those_of_a_crowd_are_harm() {
    let mut status = status(&[(EarlierVisitors, Served, 10), (Newcomers, Refused, 90)], Some(Condition::Strained));
    status.incidents = vec![Arc::new(flood())];
    let site = SiteStatus::of(&status);
    assert_eq!((site.state, site.visitors.short), (SiteState::UnderLoad, "Yes"));

    let mut crowd = flood();
    crowd.verdict = botbuster_core::detector::Verdict::Crowd;
    crowd.cohorts[0].findings = vec![botbuster_core::detector::Finding::UsualMix];
    status.incidents = vec![Arc::new(crowd)];
    let site = SiteStatus::of(&status);
    assert_eq!((site.state, site.visitors.short), (SiteState::TurningAway, "No"));
}

#[test]
fn an_application_that_is_let_drown_is_not_called_broken() {
    let mut status = status(&[(Newcomers, Failed, 90)], Some(Condition::Strained));
    status.applications[0].is_observed = true;
    assert_eq!(SiteStatus::of(&status).headline, "Under strain, and only observing: nobody is protected.");
}

#[test]
fn bots_that_have_no_rule_yet_are_too_early_to_tell_and_never_well() {
    let sender = json!({ "words": "Requests for /search", "share": 0.84, "requests": 900, "behaviour": "bots", "findings": ["no_parts"] });
    let accounts = serde_json::from_value(json!({ "has_times": true, "senders": [sender] })).unwrap();
    let site = SiteStatus::of(&Status {
        accounts: Arc::new(accounts),
        learning: true,
        ..status(&[(Newcomers, Served, 99)], None)
    });
    assert_eq!((site.state, &site.headline[..17]), (SiteState::UnderLoad, "Too early to tell"));
    assert!(site.details[0].starts_with("Meanwhile") && site.details[1].ends_with("would help. Requests for /search."));
}

#[test]
fn a_flood_has_stopped_only_if_the_load_is_seen_to_be_ordinary() {
    let has_stopped = |usual, peak, now, fault: Option<&str>| {
        let (mut status, mut incident) = (status(&[], None), flood());
        status.faults.extend(fault.map(|fault| ("reading the log", fault.into())));
        (incident.usual_rate, incident.peak_rate, status.present.rate) = (Some(usual), peak, now);
        has_stopped(&status, &incident)
    };
    assert!(has_stopped(10.0, 1000.0, Some(20.0), None) && has_stopped(0.1, 100.0, Some(6.0), None));
    assert!(!has_stopped(10.0, 1000.0, Some(90.0), None), "a tenth of it is left");
    assert!(!has_stopped(100.0, 150.0, Some(100.0), None), "it hides in the usual load");
    assert!(!has_stopped(10.0, 1000.0, None, None) && !has_stopped(10.0, 1000.0, Some(0.0), Some("it is gone")));
}
