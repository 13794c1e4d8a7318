//! From the detector to the latest version of the snapshot.

use ahash::AHashSet;

use super::v2;
use crate::Client;
use crate::detector::Detector;
use crate::detector::account::{Account, Case};
use crate::detector::scripts::{Alarm, Gauge};
use crate::detector::surge::history::{History, Scale, Slot};
use crate::detector::told::{Finding, Innovation, Portrait, Rule, Swarm};
use crate::detector::traffic::samples::{Stride, Text};
use crate::detector::traffic::{Event, Record, SLOT_S, Sample, Scope, Timeline, Traffic};

/// Buckets of a timeline that are saved: about the last day.
const SAVED_BUCKETS: usize = 86_400 / SLOT_S as usize;

pub fn detector(detector: &Detector) -> v2::Snapshot {
    let Detector { clock, load, .. } = detector;
    let held =
        clock.held.iter().map(|(_, line)| (line.client.clone(), event(&line.event), line.text.as_deref().map(text)));
    v2::Snapshot {
        seed: detector.settings.seed,
        now: clock.now(),
        held: held.collect(),
        next_decision: detector.next_decision,
        last_sweep: detector.last_sweep,
        numbered: detector.numbered,
        rules_numbered: detector.rules_numbered,
        traffic: traffic(&detector.traffic, &detector.cases),
        load: v2::Load {
            filling: load.filling.clone().into_iter().collect(),
            whole: history(&load.whole),
            hosts: load.hosts.iter().map(|(&host, one)| (host, history(one))).collect(),
        },
        alarm: alarm(&detector.alarm),
        incident: detector.incident.as_ref().map(incident),
        cases: detector.cases.iter().map(case).collect(),
        witnesses: detector.witnesses.iter().cloned().collect(),
        swarms: [&detector.spared.latest, &detector.spared.largest].map(|one| one.as_ref().map(swarm)),
    }
}

fn place<T: PartialEq>(all: &[T], value: T) -> u8 {
    all.iter().position(|one| *one == value).unwrap_or(0) as u8
}

fn traffic(traffic: &Traffic, cases: &[Case]) -> v2::Traffic {
    let Traffic { roster, past, samples, .. } = traffic;
    let events = roster.saved().flat_map(|(_, record)| &record.events);
    let mut prints: AHashSet<u32> = events.flat_map(|event| [event.target, event.path]).collect();
    prints.extend(cases.iter().flat_map(Case::prints));
    let Stride { length, skip, taken, drawn } = samples.stride;
    let hosts = traffic.hosts.all.iter().map(|host| {
        host.as_ref().map(|host| v2::Host {
            name: host.name.clone(),
            last_seen: host.last_seen,
            timeline: timeline(&host.timeline),
        })
    });
    v2::Traffic {
        began: traffic.began,
        complete_since: traffic.complete_since,
        records: roster.saved().map(|(client, one)| (client.clone(), record(one))).collect(),
        shed: roster.shed,
        past: past.trails.iter().map(|(client, events)| trail(client, events)).collect(),
        evictions: past.evictions,
        recent_samples: samples.recent.iter().map(sample).collect(),
        calm_samples: samples.calm.iter().map(sample).collect(),
        stride: v2::Stride { length, skip, taken, drawn },
        hosts: hosts.collect(),
        names: traffic.names.among(prints).into_iter().map(|(print, name)| (print, name.into())).collect(),
        timeline: timeline(&traffic.timeline),
    }
}

fn event(&Event { time, target, path, place, kind, host }: &Event) -> v2::Event {
    v2::Event { time, target, path, place, kind, host }
}

fn trail(client: &Client, events: &[Event]) -> (Client, Vec<v2::Event>) {
    (client.clone(), events.iter().map(event).collect())
}

fn record(record: &Record) -> v2::Record {
    let pace = record.pace;
    v2::Record {
        events: record.events.iter().map(event).collect(),
        aged: record.aged,
        first_seen: record.first_seen,
        arrived: record.arrived,
        last_seen: record.last_seen,
        requests: record.requests,
        echoes: record.echoes,
        beats: record.beats,
        rank: record.rank,
        botnet: record.botnet,
        witness: record.witness,
        fresh: record.fresh,
        suspect_until: record.suspect_until,
        entrance: record.entrance,
        pace_began: pace.began,
        pace_total: pace.total,
        pace_since: pace.since,
        pace: [pace.requests, pace.seconds, pace.sprints, pace.stretches],
    }
}

fn sample(sample: &Sample) -> v2::Sample {
    v2::Sample { event: event(&sample.event), client: sample.client.clone(), text: text(&sample.text) }
}

fn text(text: &Text) -> v2::Text {
    let Text { method, target, agent, weight } = text.clone();
    v2::Text { method, target, agent, weight }
}

fn timeline(timeline: &Timeline) -> v2::Timeline {
    let latest = timeline.buckets().rev().take(SAVED_BUCKETS);
    v2::Timeline { width: timeline.width(), buckets: latest.map(|(start, count)| (start as u32, count)).collect() }
}

fn history(history: &History) -> v2::History {
    let slot = |slot: &Slot| (slot.start, slot.requests);
    let scale = |scale: &Scale| v2::Scale {
        recent: scale.recent.iter().map(slot).collect(),
        calm: scale.calm.iter().map(slot).collect(),
    };
    v2::History { scales: history.scales.each_ref().map(scale), accepted: history.accepted }
}

fn alarm(alarm: &Alarm) -> v2::Alarm {
    let gauge = |&Gauge { count, recent, usual, variance }: &Gauge| v2::Gauge { count, recent, usual, variance };
    v2::Alarm {
        clients: gauge(&alarm.clients),
        requests: gauge(&alarm.requests),
        slots: alarm.slots,
        alert_for_s: alarm.alert_for_s,
        unexamined: alarm.unexamined,
    }
}

fn incident(account: &Account) -> v2::Incident {
    let cohorts = account.cohorts.iter().map(|(&kind, cohort)| v2::Cohort {
        kind: place(&v2::KINDS, kind),
        verdict: place(&v2::VERDICTS, cohort.judgement.verdict),
        earned: place(&v2::EARNED, cohort.judgement.earned),
        findings: cohort.findings.iter().map(finding).collect(),
        load: timeline(&cohort.load),
        clients: cohort.clients,
        targets: cohort.targets.clone(),
    });
    v2::Incident {
        id: account.id,
        dissent: account.dissent,
        is_overruled: account.is_overruled,
        has_surged: account.has_surged,
        noticed: account.noticed,
        last_high: account.last_high,
        rate: account.rate,
        peak_rate: account.peak_rate,
        requests: account.requests,
        later_requests: account.later_requests,
        looked: account.looked,
        unlooked: account.unlooked,
        seek_rules_at: account.seek_rules_at,
        bans: account.bans,
        suspects: account.suspects,
        botnets: account.botnets.clone(),
        carriers: account.carriers.clone(),
        verdict: place(&v2::VERDICTS, account.verdict),
        scope: if let Scope::Hosts(hosts) = &account.surge.scope { Some(hosts.clone()) } else { None },
        onset: account.surge.onset,
        usual: account.surge.usual,

        scale: account.surge.scale as u8,
        calm: account.calm.trails.iter().map(|(client, events)| trail(client, events)).collect(),
        sight: place(&v2::SIGHTS, account.sight),
        cohorts: cohorts.collect(),
        calm_suspected: account.calm_suspected.banned,
        calm_clients: account.calm_suspected.clients,
        rules: account.rules.iter().map(rule).collect(),
    }
}

fn finding(finding: &Finding) -> v2::Finding {
    match *finding {
        Finding::Pace { per_minute } => v2::Finding::Pace(per_minute),
        Finding::Dictionary { size } => v2::Finding::Dictionary(size),
        Finding::PrivateDictionaries => v2::Finding::PrivateDictionaries,
        Finding::Walk => v2::Finding::Walk,
        Finding::Replay => v2::Finding::Replay,
        Finding::Stay => v2::Finding::Stay,
        Finding::ComeOnce => v2::Finding::ComeOnce,
        Finding::Leave { share } => v2::Finding::Leave(share),
        Finding::BrowseOn { share } => v2::Finding::BrowseOn(share),
        Finding::Entrance => v2::Finding::Entrance,
        Finding::UsualMix => v2::Finding::UsualMix,
        Finding::CarriesVisitors => v2::Finding::CarriesVisitors,
        Finding::TooEarly => v2::Finding::TooEarly,
        Finding::Brief => v2::Finding::Brief,
    }
}

fn rule(rule: &Rule) -> v2::Rule {
    let Rule { id, at, until, coverage, calm_share, calm_requests, calm_rate, method, target, agent, incident: _ } =
        rule.clone();
    v2::Rule { id, at, until, coverage, calm_share, calm_requests, calm_rate, method, target, agent }
}

fn case(case: &Case) -> v2::Case {
    v2::Case {
        id: case.id,
        onset: case.onset,
        earliest_arrival: case.earliest_arrival,
        first_ban: case.first_ban,
        first_request: case.first_request,
        last_seen: case.last_seen,
        clients: case.clients,
        requests: case.requests,
        dictionary_size: case.dictionary_size,
        threshold: case.threshold,
        sign: place(&v2::SIGNS, case.sign),
        distinct: case.distinct.kept.iter().copied().collect(),
        halvings: case.distinct.halvings,
        paths: case.paths.top(usize::MAX),
        agents: case.agents.top(usize::MAX),
        networks: case.networks.top(usize::MAX),
        calm_banned: case.collateral.banned,
        calm_clients: case.collateral.clients,
        portrait: portrait(&case.portrait),
        portrayed: case.portrayed as u64,
        before_ban: timeline(&case.before_ban),
        after_ban: timeline(&case.after_ban),
    }
}

fn portrait(portrait: &Portrait) -> v2::Portrait {
    let Portrait { at, bots, visitors, evidence, calm_evidence } = portrait.clone();
    let point = |Innovation { requests, distinct, independent, one_dictionary }| v2::Innovation {
        requests,
        distinct,
        independent,
        one_dictionary,
    };
    let [bots, visitors] = [bots, visitors].map(|points| points.into_iter().map(point).collect());
    v2::Portrait { at, bots, visitors, evidence, calm_evidence }
}

fn swarm(swarm: &Swarm) -> v2::Swarm {
    let Swarm { onset, last_seen, clients, requests, targets } = swarm.clone();
    let targets = targets.into_iter().map(|target| (target.name, target.requests, target.calm_share)).collect();
    v2::Swarm { onset, last_seen, clients, requests, targets }
}
