//! Carries over what a detector that wrote version 2 had learned. `None` means that the snapshot is damaged.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::v2;
use crate::Client;
use crate::detector::Settings;
use crate::detector::cohort::Calm;
use crate::detector::incident::OpenIncident;
use crate::detector::incident::bans::Bans;
use crate::detector::incident::botnet::OpenBotnet;
use crate::detector::incident::episode::Episode;
use crate::detector::incident::holds::Holds;
use crate::detector::incident::senders::{Description, Senders};
use crate::detector::policy::{Belief, Judgement};
use crate::detector::report::Rule;
use crate::detector::stream::{Line, Stream};
use crate::detector::surge::history::SLOTS_S;
use crate::detector::surge::{Load, Surge};
use crate::detector::terms::Collateral;
use crate::detector::traffic::clock::Clock;
use crate::detector::traffic::record::{Pace, TRAIL};
use crate::detector::traffic::samples::Text;
use crate::detector::traffic::tally::{Commonest, Distinct};
use crate::detector::traffic::{Record, Roster, Sample, Scope, Traffic};

pub fn stream(old: v2::Snapshot, settings: Settings) -> Option<Stream> {
    let mut stream = Stream::new(Settings { seed: old.seed, ..settings });
    (stream.clock, stream.next_decision, stream.last_sweep) = (Clock::new(old.now), old.next_decision, old.last_sweep);
    for (client, event, drawn) in old.held {
        stream.clock.hold(event.time, Line { client, event: alike(event)?, text: drawn.map(text).map(Box::new) });
    }
    let site = &mut stream.site;
    site.load = Load::new(old.traffic.began.unwrap_or(0));
    (site.load.filling, site.load.whole, site.load.hosts) = alike(old.load)?;
    (site.ledger.last_number, site.ledger.last_rule) = (old.numbered, old.rules_numbered);
    [site.ledger.spared.latest, site.ledger.spared.largest] = alike(old.swarms)?;
    site.trigger = alike(old.alarm)?;
    if let Some(open) = old.incident {
        let suspects = old.traffic.records.iter().map(|(client, record)| (client.clone(), record.suspect_until));
        let incident = site.incident.insert(incident(open)?);
        incident.holds.suspects = suspects.filter(|&(_, until)| until > 0).collect();
        (incident.bans.botnets, incident.bans.pinned) = (botnets(old.cases)?, old.witnesses.into());
    }
    fill(&mut site.traffic, old.traffic, &site.settings)?;
    Some(stream)
}

/// Converts between two types that have the same fields in the same order.
fn alike<T: DeserializeOwned>(old: impl Serialize) -> Option<T> {
    postcard::from_bytes(&postcard::to_stdvec(&old).ok()?).ok()
}

fn one_of<T: Copy>(all: &[T], place: u8) -> Option<T> {
    all.get(usize::from(place)).copied()
}

fn fill(traffic: &mut Traffic, old: v2::Traffic, settings: &Settings) -> Option<()> {
    let sample = |one: v2::Sample| Some(Sample { event: alike(one.event)?, client: one.client, text: text(one.text) });
    (traffic.began, traffic.complete_since, traffic.timeline) = (old.began, old.complete_since, alike(old.timeline)?);
    traffic.samples.recent = old.recent_samples.into_iter().map(sample).collect::<Option<_>>()?;
    traffic.samples.calm = old.calm_samples.into_iter().map(sample).collect::<Option<_>>()?;
    (traffic.samples.stride, traffic.hosts) = (alike(old.stride)?, alike(old.hosts)?);
    let mut roster = Roster::default();
    roster.records =
        old.records.into_iter().map(|(client, one)| Some((client, record(one)?))).collect::<Option<_>>()?;
    roster.shed = old.shed;
    traffic.roster = Roster::restored(roster, settings.max_clients, settings.seed);
    let past: Vec<(Client, Vec<_>)> = alike(old.past)?;
    past.iter()
        .filter(|(_, events)| !events.is_empty())
        .for_each(|(client, events)| traffic.past.learn(client, events));
    traffic.past.evictions = old.evictions;
    old.names.iter().for_each(|(print, name)| _ = traffic.names.note(*print, &[name]));
    Some(())
}

fn record(old: v2::Record) -> Option<Record> {
    let v2::Record { aged, first_seen, arrived, last_seen, requests, echoes, beats, entrance, rank, .. } = old;
    let is_sound = (usize::from(aged)..=TRAIL).contains(&old.events.len())
        && (first_seen..=last_seen).contains(&arrived)
        && echoes <= requests;
    let pace: Pace = alike((old.pace_began, old.pace_total, old.pace_since, old.pace))?;
    let (events, group, is_pinned, has_news) = (alike(old.events)?, old.botnet, old.witness, old.fresh);
    is_sound.then_some(Record {
        events,
        aged,
        first_seen,
        entrance,
        arrived,
        last_seen,
        requests,
        echoes,
        beats,
        pace,
        rank,
        group,
        is_pinned,
        has_news,
    })
}

fn text(v2::Text { method, target, agent, weight }: v2::Text) -> Text {
    Text { traits: [method, target, agent].map(|text| text.into_vec().into()).into(), weight }
}

fn incident(old: v2::Incident) -> Option<OpenIncident> {
    let v2::Incident { id, dissent, is_overruled, seek_rules_at, carriers, .. } = old;
    let (verdict, addresses) = (one_of(&v2::VERDICTS, old.verdict)?, one_of(&v2::ADDRESSES, old.sight)?);
    let mut belief = Belief { verdict, dissent, is_overruled, addresses, seek_rules_at, ..Belief::default() };
    let calm_suspected = Collateral { banned: old.calm_suspected, clients: old.calm_clients };
    let mut senders = Senders { carriers, calm_suspected, ..Senders::default() };
    for v2::Cohort { kind, verdict, earned, findings, clients, load, targets } in old.cohorts {
        let judgement = Judgement { verdict: one_of(&v2::VERDICTS, verdict)?, action: one_of(&v2::ACTIONS, earned)? };
        belief.cohorts.insert(one_of(&v2::KINDS, kind)?, (judgement, alike(findings)?));
        senders.cohorts.insert(one_of(&v2::KINDS, kind)?, Description { clients, load: alike(load)?, targets });
    }
    let scale = Some(usize::from(old.scale)).filter(|&scale| scale < SLOTS_S.len())?;
    let surge =
        Surge { scope: old.scope.map_or(Scope::Whole, Scope::Hosts), onset: old.onset, usual: old.usual, scale };
    let v2::Incident {
        has_surged,
        noticed,
        last_high,
        rate,
        peak_rate,
        requests,
        later_requests,
        looked,
        unlooked,
        ..
    } = old;
    let rule =
        |v2::Rule { id: number, at, until, coverage, calm_share, calm_requests, calm_rate, method, target, agent }| {
            Rule {
                id: number,
                incident: id,
                at,
                until,
                coverage,
                calm_share,
                calm_requests,
                calm_rate,
                method,
                target,
                agent,
            }
        };
    Some(OpenIncident {
        id,
        episode: Episode {
            surge,
            has_surged,
            noticed,
            last_high,
            rate,
            peak_rate,
            requests,
            later_requests,
            looked,
            unlooked,
        },
        calm: Calm { trails: alike(old.calm)? },
        belief,
        senders,
        bans: Bans { incident: id, numbers: old.botnets, count: old.bans, ..Bans::default() },
        holds: Holds { suspected: old.suspects, rules: old.rules.into_iter().map(rule).collect(), ..Holds::default() },
    })
}

pub fn botnets(cases: Vec<v2::Case>) -> Option<Vec<OpenBotnet>> {
    let botnet = |old: v2::Case| {
        Some(OpenBotnet {
            id: old.id,
            first_request: old.first_request,
            last_seen: old.last_seen,
            clients: old.clients,
            requests: old.requests,
            dictionary_size: old.dictionary_size,
            threshold: old.threshold,
            distinct: Distinct { kept: old.distinct.into_iter().collect(), halvings: old.halvings.min(u32::BITS) },
            paths: Commonest(old.paths.into_iter().collect()),
            agents: Commonest(old.agents.into_iter().collect()),
            networks: Commonest(old.networks.into_iter().collect()),
            collateral: Collateral { banned: old.calm_banned, clients: old.calm_clients },
            portrait: alike(old.portrait)?,
            portrayed: old.portrayed as usize,
            before_ban: alike(old.before_ban)?,
            after_ban: alike(old.after_ban)?,
            ..OpenBotnet::new(one_of(&v2::SIGNS, old.sign)?, old.onset, old.earliest_arrival, old.first_ban)
        })
    };
    cases.into_iter().map(botnet).collect()
}
