//! Each stage on its own, where its file has no room for the traffic that it needs.

use super::cohort::dictionary::Search;
use super::cohort::{self, Addresses, Calm, Period};
use super::evidence::{self, Background};
use super::traffic::{Scope, Taint};
use super::tuning::{self, DEFAULT, Tuning};
use super::*;
use crate::model::{Attack, Strategy};

const START: u32 = 1_000_000;
const ONSET: u32 = START + 600;

fn client(number: u32) -> Client {
    Client::address(std::net::Ipv4Addr::from_bits(0xc612_0000 + number).into(), 64)
}

/// Visitors, numbered from 10,000, and from the onset `attack` for so many `seconds`.
fn play(detector: &mut Detector, attack: &Attack, seconds: u32) {
    let visit = |n: u32| (START + n / 3, 10_000 + n / 3, format!("/page/{}/{}", n / 3 % 50, n % 3));
    let flood = attack
        .requests(seconds.into(), 1)
        .map(|sent| (ONSET + sent.time as u32, sent.bot as u32, format!("/{}", sent.message)));
    let mut lines: Vec<_> = (0..3 * (600 + seconds)).map(visit).chain(flood).collect();
    lines.sort_by_key(|&(time, ..)| time);
    for (time, sender, target) in lines {
        detector.observe(Request::new(time.into(), client(sender), b"GET", target.as_bytes()));
    }
}

fn tuned(tuning: Tuning) -> Detector {
    let mut detector = Detector::new(Settings::default());
    detector.stream.site.tuning = Box::leak(Box::new(tuning));
    detector
}

/// A detector that has seen 40 bots for 100 s, and has taken no look at them.
fn unjudged() -> Detector {
    let mut blind = DEFAULT;
    (blind.surge.times, blind.script.min_bots) = (1e9, 1 << 30);
    let mut detector = tuned(blind);
    play(&mut detector, &Attack::new(40), 100);
    detector.stream.site.tuning = &DEFAULT;
    detector
}

#[test]
fn the_fit_tells_bots_from_visitors_and_finds_their_one_dictionary() {
    let site = &unjudged().stream.site;
    let search = site.with_window(ONSET + 100, Search::new);
    let groups: Vec<usize> = search.botnets().map(|(place, _)| place).collect();
    let sure = search.sure_members(&site.traffic.roster, &groups);
    assert_eq!((groups.len(), sure.len()), (1, 40));
    for (sampled, score) in search.sample.iter().zip(&search.scores) {
        let is_bot = site.traffic.roster.at(sampled.index).is_some_and(|(one, _)| *one < client(40));
        assert_eq!(score.evidence > DEFAULT.script.member_evidence, is_bot, "{}", score.evidence);
    }
}

#[test]
fn bots_are_sorted_into_an_unusual_cohort_that_is_found_to_stay() {
    let (traffic, now) = (&unjudged().stream.site.traffic, ONSET + 100);
    let calm = &Calm::before(&Taint { since: ONSET, scope: Scope::Whole }, traffic);
    let period =
        &Period { scope: Scope::Whole, onset: ONSET, calm_until: ONSET, seconds: ONSET..now, usual: 3.0, rate: 43.0 };
    let cohort::Population { sorter, everyone, cohorts } = &cohort::sort(traffic, calm, period, None, &DEFAULT);
    let [bots] = &cohorts[..] else { panic!("{} cohorts", cohorts.len()) };
    assert_eq!((bots.kind, bots.members.len()), (CohortKind::Unusual, 40));
    let addresses = cohort::addresses::find(everyone, calm, traffic, period, &DEFAULT.addresses);
    let background = Background { calm, sorter, everyone, period, addresses, complete_since: 0, now, tuning: &DEFAULT };
    assert_eq!((addresses, evidence::gather(bots, background)), (Addresses::OfClients, vec![Finding::Stay]));
}

#[test]
fn no_threshold_is_so_finely_set_that_a_third_either_way_bans_a_visitor() {
    for (name, tuning) in [2.0 / 3.0, 4.0 / 3.0].into_iter().flat_map(tuning::variations) {
        let mut detector = tuned(tuning);
        play(&mut detector, &Attack::new(20), 60);
        let is_noticed = detector.incidents().iter().any(|incident| incident.verdict > Verdict::Crowd);
        assert!(is_noticed && detector.take_bans().iter().all(|ban| ban.client < client(20)), "{name}");
    }
}

#[test]
fn clients_in_the_overflow_table_are_banned_or_suspected_once_each() {
    for strategy in [Strategy::Random, Strategy::Repeat] {
        let (mut detector, mut attack) = (tuned(DEFAULT), Attack::new(8000));
        (detector.stream.site.traffic.roster.caps.main_table, attack.rate, attack.strategy) = (500, 0.07, strategy);
        play(&mut detector, &attack, 300);
        let held = detector.take_decisions().into_iter().filter_map(|decision| match (decision, strategy) {
            (Decision::Ban(ban), Strategy::Random) => Some(ban.client),
            (Decision::Suspect(suspect), Strategy::Repeat) => Some(suspect.client),
            _ => None,
        });
        let held: Vec<Client> = held.collect();
        let distinct: ahash::AHashSet<&Client> = held.iter().filter(|one| **one < client(8000)).collect();
        assert!(held.len() == distinct.len() && held.len() > 7900, "{strategy:?}: {}", held.len());
    }
}

#[test]
fn a_snapshot_is_refused_if_any_bit_of_it_has_changed() {
    let snapshot = unjudged().snapshot();
    assert_eq!(
        Detector::restore(&snapshot, Settings::default()).map(|restored| restored.snapshot().len()),
        Ok(snapshot.len())
    );
    for place in (1..snapshot.len()).step_by(snapshot.len() / 200) {
        let mut damaged = snapshot.clone();
        damaged[place] ^= 1;
        assert_eq!(Detector::restore(&damaged, Settings::default()).err(), Some(RestoreError::Damaged));
    }
}
