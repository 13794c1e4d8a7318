use super::*;
use crate::detector::cohort::Script;
use crate::detector::terms::Sign;
use crate::detector::tuning::DEFAULT;
use Finding::*;

const PACE: Finding = Pace { per_minute: 600.0 };
const LEAVE: Finding = Leave { share: 0.1 };
const LIST: Script =
    Script { group: 3, sign: Sign::Dictionary, size: 200.0, is_known: false, is_even: true, is_mixed: false };

fn findings(script: Option<Script>, found: &[Finding], addresses: Addresses) -> Findings {
    let kind = match script {
        Some(_) => CohortKind::Scripted,
        None if found.contains(&PACE) => CohortKind::Fast,
        None => CohortKind::Unusual,
    };
    let cohort = CohortFindings { found: found.into(), clients: 20.0, ..CohortFindings::new(kind, script) };
    let (is_partial, is_presumed, scripts_are_active, has_held, bans_suspects, first_ban) = Default::default();
    let (now, last_high, has_usual_load, rate, requests, cohorts) = (1000, 1000, true, 50.0, 5000, vec![cohort]);
    Findings {
        now,
        cohorts,
        addresses,
        is_partial,
        is_presumed,
        has_usual_load,
        rate,
        last_high,
        requests,
        scripts_are_active,
        has_held,
        first_ban,
        bans_suspects,
        is_distressed: false,
        has_calm: true,
        may_have_scraper: false,
    }
}

#[test]
fn each_kind_of_evidence_earns_its_measures() {
    use {Addresses::*, Verdict::*};
    let (cohort, script) = (Measure::SuspectCohort { place: 0 }, Measure::SuspectScript { group: 3 });
    let (ban, banned_list) = (Measure::Ban(BanCause::Pace), Measure::Ban(BanCause::Script { group: 3 }));
    let rules = |kind: Option<CohortKind>| Measure::Rules { among: kind.map(|kind| vec![kind]) };
    for (list, found, addresses, verdict, measures) in [
        (None, &[TooEarly][..], OfClients, Doubt, vec![]),
        (None, &[Stay], OfClients, Doubt, vec![cohort.clone()]),
        (None, &[ComeOnce], OfClients, Doubt, vec![cohort.clone(), rules(Some(CohortKind::Unusual))]),
        (None, &[LEAVE], OfClients, Crowd, vec![Measure::Release]),
        (None, &[ComeOnce, BrowseOn { share: 0.2 }], OfClients, Crowd, vec![Measure::Release]),
        (None, &[PACE, TooEarly], OfClients, Attack, vec![ban, cohort.clone()]),
        (None, &[PACE, TooEarly, Entrance], OfClients, Doubt, vec![cohort.clone()]),
        (None, &[PACE, TooEarly, OnceEach], OfClients, Doubt, vec![]),
        (None, &[UsualMix, LEAVE, IgnoreChallenges], OfClients, Doubt, vec![cohort.clone()]),
        (None, &[Stay, PassAndBrowse], OfClients, Crowd, vec![Measure::Release]),
        (None, &[PACE], Unknown, Doubt, vec![rules(Some(CohortKind::Fast))]),
        (None, &[PACE], OfProxies, Doubt, vec![rules(None)]),
        (Some(LIST), &[NoneLeave], OfClients, Attack, vec![banned_list.clone()]),
        (Some(Script { is_mixed: true, ..LIST }), &[TooEarly], OfClients, Attack, vec![banned_list]),
        (Some(LIST), &[NoneLeave], Unknown, Doubt, vec![script.clone()]),
        (Some(LIST), &[Stay], OfClients, Doubt, vec![script.clone()]),
        (Some(LIST), &[LEAVE], OfClients, Doubt, vec![script.clone()]),
        (Some(Script { size: 3.0, ..LIST }), &[NoneLeave], OfClients, Doubt, vec![script.clone()]),
        (Some(Script { is_even: false, ..LIST }), &[NoneLeave], OfClients, Doubt, vec![script]),
    ] {
        let ruling = decide(&findings(list, found, addresses), &Belief::default(), &DEFAULT).unwrap();
        assert_eq!((ruling.belief.verdict, ruling.measures), (verdict, measures), "{list:?} {found:?} {addresses:?}");
    }
}

#[test]
fn a_crowd_is_doubted_after_as_many_looks_as_the_tuning_says_and_a_pace_counts_at_once() {
    let looks_until_doubted = |found: Finding, looks_to_doubt| {
        let mut tuning = DEFAULT;
        tuning.policy.looks_to_doubt = looks_to_doubt;
        let look = |found, belief: &Belief| decide(&findings(None, &[found], Addresses::OfClients), belief, &tuning);
        let crowd = look(LEAVE, &Belief::default()).map(|ruling| ruling.belief);
        let beliefs = std::iter::successors(crowd, |belief| look(found, belief).map(|ruling| ruling.belief));
        beliefs.take(20).position(|belief| belief.verdict != Verdict::Crowd)
    };
    assert_eq!([looks_until_doubted(Stay, 6), looks_until_doubted(Stay, 2)], [Some(6), Some(2)]);
    assert_eq!(looks_until_doubted(PACE, 6), Some(1));
}

#[test]
fn a_short_list_earns_no_ban_beside_a_larger_crowd_that_asks_for_the_usual_things() {
    let is_banned = |size, crowds_rate| {
        let mut findings = findings(Some(Script { size, ..LIST }), &[NoneLeave], Addresses::OfClients);
        findings.cohorts[0].rate = 5.0;
        let crowd = CohortFindings::new(CohortKind::Ordinary, None);
        findings.cohorts.push(CohortFindings { found: vec![UsualMix], rate: crowds_rate, ..crowd });
        let measures = decide(&findings, &Belief::default(), &DEFAULT).unwrap().measures;
        measures.iter().any(|measure| matches!(measure, Measure::Ban(_)))
    };
    assert_eq!([is_banned(20.0, 50.0), is_banned(20.0, 2.0), is_banned(200.0, 50.0)], [false, true, true]);
}
