//! From the latest version of the snapshot to a detector. `None` means that it is damaged.

use super::v2;
use crate::Client;
use crate::detector::account::{Account, Case, CohortAccount, SparedCohorts};
use crate::detector::cohort::Calm;
use crate::detector::run::Line;
use crate::detector::scripts::{Alarm, Gauge};
use crate::detector::surge::history::SLOTS_S;
use crate::detector::surge::history::{History, Scale, Slot};
use crate::detector::surge::{Load, Surge};
use crate::detector::told::{Collateral, Finding, Innovation, Portrait, Rule, Swarm, Target};
use crate::detector::traffic::clock::Clock;
use crate::detector::traffic::hosts::Host;
use crate::detector::traffic::record::{Pace, TRAIL};
use crate::detector::traffic::samples::{Stride, Text};
use crate::detector::traffic::tally::{Commonest, Distinct};
use crate::detector::traffic::{Event, Hosts, Record, Sample, Samples, Scope, Timeline, Traffic};
use crate::detector::verdict::Judgement;
use crate::detector::{Detector, Settings};

pub fn detector(stored: v2::Snapshot, settings: Settings) -> Option<Detector> {
    let mut clock = Clock::new(stored.now);
    for (client, held, drawn) in stored.held {
        clock.hold(held.time, Line { client, event: event(held), text: drawn.map(text).map(Box::new) });
    }
    let mut load = Load::new(stored.traffic.began.unwrap_or(0));
    load.filling = stored.load.filling.into_iter().collect();
    load.whole = history(stored.load.whole);
    load.hosts = stored.load.hosts.into_iter().map(|(host, one)| (host, history(one))).collect();
    let [latest, largest] = stored.swarms.map(|one| one.map(swarm));
    Some(Detector {
        clock,
        load,
        next_decision: stored.next_decision,
        last_sweep: stored.last_sweep,
        numbered: stored.numbered,
        rules_numbered: stored.rules_numbered,
        traffic: traffic(stored.traffic, settings.max_clients, stored.seed)?,
        alarm: alarm(stored.alarm),
        incident: match stored.incident {
            Some(open) => Some(incident(open)?),
            None => None,
        },
        cases: stored.cases.into_iter().map(case).collect::<Option<_>>()?,
        witnesses: stored.witnesses.into(),
        spared: SparedCohorts { doubt: None, latest, largest },
        ..Detector::new(Settings { seed: stored.seed, ..settings })
    })
}

fn one_of<T: Copy>(all: &[T], place: u8) -> Option<T> {
    all.get(usize::from(place)).copied()
}

fn traffic(stored: v2::Traffic, max_clients: usize, seed: u64) -> Option<Traffic> {
    let v2::Stride { length, skip, taken, drawn } = stored.stride;
    let host = |host: v2::Host| Host { name: host.name, last_seen: host.last_seen, timeline: timeline(host.timeline) };
    let mut traffic = Traffic {
        began: stored.began,
        complete_since: stored.complete_since,
        samples: Samples {
            recent: stored.recent_samples.into_iter().map(sample).collect(),
            calm: stored.calm_samples.into_iter().map(sample).collect(),
            stride: Stride { length, skip, taken, drawn },
        },
        hosts: Hosts::new(stored.hosts.into_iter().take(u8::MAX.into()).map(|one| one.map(host)).collect()),
        timeline: timeline(stored.timeline),
        ..Traffic::new(max_clients, seed)
    };
    for (client, one) in stored.records {
        traffic.roster.records.insert(client, record(one)?);
    }
    traffic.roster.recount();
    traffic.roster.shed = stored.shed;
    for (client, events) in stored.past.into_iter().map(trail).filter(|(_, events)| !events.is_empty()) {
        traffic.past.learn(&client, &events);
    }
    traffic.past.evictions = stored.evictions;
    stored.names.iter().for_each(|(print, name)| _ = traffic.names.note(*print, &[name]));
    Some(traffic)
}

fn event(v2::Event { time, target, path, place, kind, host }: v2::Event) -> Event {
    Event { time, target, path, place, kind, host }
}

fn trail((client, events): (Client, Vec<v2::Event>)) -> (Client, Vec<Event>) {
    (client, events.into_iter().map(event).collect())
}

fn record(stored: v2::Record) -> Option<Record> {
    let is_sound = (usize::from(stored.aged)..=TRAIL).contains(&stored.events.len())
        && (stored.first_seen..=stored.last_seen).contains(&stored.arrived)
        && stored.echoes <= stored.requests;
    let [requests, seconds, sprints, stretches] = stored.pace;
    is_sound.then(|| Record {
        events: stored.events.into_iter().map(event).collect(),
        aged: stored.aged,
        first_seen: stored.first_seen,
        arrived: stored.arrived,
        last_seen: stored.last_seen,
        requests: stored.requests,
        echoes: stored.echoes,
        beats: stored.beats,
        rank: stored.rank,
        botnet: stored.botnet,
        witness: stored.witness,
        fresh: stored.fresh,
        suspect_until: stored.suspect_until,
        entrance: stored.entrance,
        pace: Pace {
            began: stored.pace_began,
            total: stored.pace_total,
            since: stored.pace_since,
            requests,
            seconds,
            sprints,
            stretches,
        },
    })
}

fn sample(stored: v2::Sample) -> Sample {
    Sample { event: event(stored.event), client: stored.client, text: text(stored.text) }
}

fn text(v2::Text { method, target, agent, weight }: v2::Text) -> Text {
    Text { method, target, agent, weight }
}

fn timeline(stored: v2::Timeline) -> Timeline {
    Timeline::from_buckets(stored.width, stored.buckets.into_iter())
}

fn history(stored: v2::History) -> History {
    let slots = |slots: Vec<(u32, u32)>| slots.into_iter().map(|(start, requests)| Slot { start, requests }).collect();
    let scale = |scale: v2::Scale| Scale { recent: slots(scale.recent), calm: slots(scale.calm) };
    History { scales: stored.scales.map(scale), accepted: stored.accepted }
}

fn alarm(stored: v2::Alarm) -> Alarm {
    let gauge = |v2::Gauge { count, recent, usual, variance }| Gauge { count, recent, usual, variance };
    Alarm {
        clients: gauge(stored.clients),
        requests: gauge(stored.requests),
        slots: stored.slots,
        alert_for_s: stored.alert_for_s,
        unexamined: stored.unexamined,
    }
}

fn incident(stored: v2::Incident) -> Option<Account> {
    let cohort = |stored: v2::Cohort| {
        let cohort = CohortAccount {
            judgement: Judgement {
                verdict: one_of(&v2::VERDICTS, stored.verdict)?,
                earned: one_of(&v2::EARNED, stored.earned)?,
            },
            findings: stored.findings.into_iter().map(finding).collect(),
            load: timeline(stored.load),
            clients: stored.clients,
            targets: stored.targets,
        };
        Some((one_of(&v2::KINDS, stored.kind)?, cohort))
    };
    Some(Account {
        id: stored.id,
        dissent: stored.dissent,
        is_overruled: stored.is_overruled,
        has_surged: stored.has_surged,
        noticed: stored.noticed,
        last_high: stored.last_high,
        rate: stored.rate,
        peak_rate: stored.peak_rate,
        requests: stored.requests,
        later_requests: stored.later_requests,
        looked: stored.looked,
        unlooked: stored.unlooked,
        seek_rules_at: stored.seek_rules_at,
        bans: stored.bans,
        suspects: stored.suspects,
        botnets: stored.botnets,
        carriers: stored.carriers,
        verdict: one_of(&v2::VERDICTS, stored.verdict)?,
        surge: Surge {
            scope: stored.scope.map_or(Scope::Whole, Scope::Hosts),
            onset: stored.onset,
            usual: stored.usual,

            scale: Some(usize::from(stored.scale)).filter(|&scale| scale < SLOTS_S.len())?,
        },
        calm: Calm { trails: stored.calm.into_iter().map(trail).collect() },
        sight: one_of(&v2::SIGHTS, stored.sight)?,
        cohorts: stored.cohorts.into_iter().map(cohort).collect::<Option<_>>()?,
        calm_suspected: Collateral { banned: stored.calm_suspected, clients: stored.calm_clients },
        rules: stored.rules.into_iter().map(|one| rule(one, stored.id)).collect(),
    })
}

fn finding(stored: v2::Finding) -> Finding {
    match stored {
        v2::Finding::Pace(per_minute) => Finding::Pace { per_minute },
        v2::Finding::Dictionary(size) => Finding::Dictionary { size },
        v2::Finding::PrivateDictionaries => Finding::PrivateDictionaries,
        v2::Finding::Walk => Finding::Walk,
        v2::Finding::Replay => Finding::Replay,
        v2::Finding::Stay => Finding::Stay,
        v2::Finding::ComeOnce => Finding::ComeOnce,
        v2::Finding::Leave(share) => Finding::Leave { share },
        v2::Finding::BrowseOn(share) => Finding::BrowseOn { share },
        v2::Finding::Entrance => Finding::Entrance,
        v2::Finding::UsualMix => Finding::UsualMix,
        v2::Finding::CarriesVisitors => Finding::CarriesVisitors,
        v2::Finding::TooEarly => Finding::TooEarly,
        v2::Finding::Brief => Finding::Brief,
    }
}

fn rule(stored: v2::Rule, incident: u32) -> Rule {
    let v2::Rule { id, at, until, coverage, calm_share, calm_requests, calm_rate, method, target, agent } = stored;
    Rule { id, at, until, coverage, calm_share, calm_requests, calm_rate, method, target, agent, incident }
}

fn case(stored: v2::Case) -> Option<Case> {
    Some(Case {
        id: stored.id,
        onset: stored.onset,
        earliest_arrival: stored.earliest_arrival,
        first_ban: stored.first_ban,
        first_request: stored.first_request,
        last_seen: stored.last_seen,
        clients: stored.clients,
        released: Default::default(),
        requests: stored.requests,
        dictionary_size: stored.dictionary_size,
        threshold: stored.threshold,
        sign: one_of(&v2::SIGNS, stored.sign)?,
        distinct: Distinct { kept: stored.distinct.into_iter().collect(), halvings: stored.halvings.min(u32::BITS) },
        paths: Commonest(stored.paths.into_iter().collect()),
        agents: Commonest(stored.agents.into_iter().collect()),
        networks: Commonest(stored.networks.into_iter().collect()),
        collateral: Collateral { banned: stored.calm_banned, clients: stored.calm_clients },
        portrait: portrait(stored.portrait),
        portrayed: stored.portrayed as usize,
        before_ban: timeline(stored.before_ban),
        after_ban: timeline(stored.after_ban),
    })
}

fn portrait(v2::Portrait { at, bots, visitors, evidence, calm_evidence }: v2::Portrait) -> Portrait {
    let point = |v2::Innovation { requests, distinct, independent, one_dictionary }| Innovation {
        requests,
        distinct,
        independent,
        one_dictionary,
    };
    let [bots, visitors] = [bots, visitors].map(|points| points.into_iter().map(point).collect());
    Portrait { at, bots, visitors, evidence, calm_evidence }
}

fn swarm(v2::Swarm { onset, last_seen, clients, requests, targets }: v2::Swarm) -> Swarm {
    let targets =
        targets.into_iter().map(|(name, requests, calm_share)| Target { name, requests, calm_share }).collect();
    Swarm { onset, last_seen, clients, requests, targets }
}
