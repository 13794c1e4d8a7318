//! Carries over what a detector that wrote version 1 had learned.
//!
//! It knew botnets but no incidents, and kept the load only as a timeline. Both are worked out here.

use std::collections::BTreeMap;
use std::ops::Range;

use serde_bytes::ByteBuf;

use super::{from_v2, v1, v2};
use crate::Client;
use crate::detector::Settings;
use crate::detector::cohort::Addresses;
use crate::detector::incident::OpenIncident;
use crate::detector::incident::botnet::OpenBotnet;
use crate::detector::report::{Swarm, Target};
use crate::detector::stream::Stream;
use crate::detector::surge::Surge;
use crate::detector::surge::history::History;
use crate::detector::terms::Verdict;
use crate::detector::traffic::event::HAS_QUERY;
use crate::detector::traffic::hosts::NO_HOST;
use crate::detector::traffic::record::BEAT_S;
use crate::detector::traffic::{Event, SLOT_S, Scope};

pub fn stream(old: v1::Snapshot, settings: Settings) -> Option<Stream> {
    let names: BTreeMap<u32, &[u8]> = old.names.iter().map(|(print, name)| (*print, &name[..])).collect();
    let recent_samples = samples(&old.records, &names);
    let swarms =
        [&old.throwaways.latest, &old.throwaways.largest].map(|one| Some(swarm(one.as_ref()?, &names, &old.past)));
    let attacked = old.botnets.iter().map(|(.., botnet)| botnet.earliest_arrival).min();
    let tainted = attacked.map_or(old.tainted.0..old.tainted.1, |since| since..u32::MAX);
    // Where a client is in both, the later one stays.
    let records = old.refused.into_iter().chain(old.records);
    let stored = v2::Snapshot {
        seed: old.seed,
        now: old.now,
        next_decision: old.next_decision,
        last_sweep: old.last_sweep,
        trigger: old.trigger,
        held: old.held.into_iter().map(|(_, client, held)| (client, event(held), None)).collect(),
        traffic: v2::Traffic {
            began: old.began,
            records: records.map(|(client, one)| (client, record(one))).collect(),
            shed: old.shed,
            past: old
                .past
                .trails
                .into_iter()
                .map(|(client, events)| (client, events.into_iter().map(event).collect()))
                .collect(),
            evictions: old.past.evictions,
            recent_samples,
            names: old.names,
            timeline: old.traffic,
            ..v2::Traffic::default()
        },
        last_number: old.opened,
        swarms,
        ..v2::Snapshot::default()
    };
    let mut stream = from_v2::stream(stored, settings)?;
    replay_load(&mut stream, &tainted);
    if let Some(onset) = attacked {
        let botnets = from_v2::botnets(old.botnets.into_iter().map(|(id, sign, _, rest)| (id, sign, rest)).collect())?;
        reopen_incident(&mut stream, onset, botnets).bans.pinned = old.pinned.into();
    }
    Some(stream)
}

/// Fills the history of the load from the timeline.
fn replay_load(stream: &mut Stream, tainted: &Range<u32>) {
    let (timeline, load) = (&stream.site.traffic.timeline, &mut stream.site.load);
    let (filling, slots) = (stream.next_decision.saturating_sub(SLOT_S), timeline.width() / SLOT_S);
    load.whole = History::new(timeline.buckets().next().map_or(filling, |(start, _)| start as u32));
    let mut was_tainted = false;
    for (start, count) in timeline.buckets() {
        let (start, count) = (start as u32, (count / u64::from(slots)) as u32);
        let is_tainted = tainted.contains(&start);
        if std::mem::replace(&mut was_tainted, is_tainted) && !is_tainted {
            load.whole.forget_recent(start);
        }
        for time in (0..slots).map(|slot| start + slot * SLOT_S).take_while(|&time| time < filling) {
            load.whole.add(time, count, is_tainted.then_some(tainted.start));
        }
        if start == filling {
            load.filling.insert(NO_HOST, count);
        }
    }
}

/// Gives the open botnets an incident, which takes the number of the first.
fn reopen_incident(stream: &mut Stream, onset: u32, botnets: Vec<OpenBotnet>) -> &mut OpenIncident {
    let (incidents, site) = stream.site.split(stream.next_decision.saturating_sub(SLOT_S));
    let surge = Surge::new(Scope::Whole, onset, site.load.whole.usual_before(onset), 0);
    let incident = incidents.push_mut(OpenIncident::presume(surge, false, &site));
    incident.id = botnets.iter().map(|botnet| botnet.id).min().unwrap_or(0);
    incident.episode.noticed = botnets.iter().map(|botnet| botnet.first_ban).min().unwrap_or(site.now);
    (incident.belief.verdict, incident.belief.addresses) = (Verdict::Attack, Addresses::OfClients);
    incident.bans.numbers = botnets.iter().map(|botnet| botnet.id).collect();
    incident.bans.count = botnets.iter().map(|botnet| botnet.clients).sum();
    (incident.bans.incident, incident.bans.botnets) = (incident.id, botnets);
    incident
}

fn event(v1::Event { time, target, path, folder, kind, flags }: v1::Event) -> Event {
    Event { time, target, path, place: folder | if flags & 1 == 1 { HAS_QUERY } else { 0 }, kind, host: NO_HOST }
}

fn record(old: v1::Record) -> v2::Record {
    let beat = |event: &v1::Event| 1_u64.checked_shl(event.time.saturating_sub(old.first_seen) / BEAT_S).unwrap_or(0);
    v2::Record {
        entrance: old.events.first().map_or(0, |first| first.path),
        beats: old.events.iter().map(beat).fold(0, |all, one| all | one),
        events: old.events.into_iter().map(event).collect(),
        arrived: old.first_seen,
        first_seen: old.first_seen,
        last_seen: old.last_seen,
        requests: old.requests,
        echoes: old.echoes,
        rank: old.rank,
        group: old.botnet,
        is_pinned: old.witness,
        has_news: old.fresh,
        ..v2::Record::default()
    }
}

/// The latest requests whose text is known, so that rules have calm traffic to be tried on.
fn samples(records: &[(Client, v1::Record)], names: &BTreeMap<u32, &[u8]>) -> Vec<v2::Sample> {
    const MOST: usize = 2000;
    let requests =
        || records.iter().flat_map(|(client, record)| record.events.iter().map(move |event| (client, event)));
    let step = requests().count().div_ceil(MOST).max(1);
    let sample = |(client, event): (&Client, &v1::Event)| {
        // A name is the method, a space, any host, and the target.
        let name = names.get(&event.target)?;
        let (method, rest) = name.split_at(name.iter().position(|&byte| byte == b' ')?);
        let target = &rest[rest.iter().position(|&byte| byte == b'/')?..];
        Some((client.clone(), self::event(*event), ([method, target, b""].map(ByteBuf::from), step as u32)))
    };
    let mut samples: Vec<v2::Sample> = requests().step_by(step).filter_map(sample).collect();
    samples.sort_by_key(|(_, event, _)| event.time);
    samples
}

fn swarm(old: &v1::Swarm, names: &BTreeMap<u32, &[u8]>, past: &v1::Past) -> Swarm {
    let (mut calm, mut calm_requests) = (BTreeMap::<u32, f64>::new(), 0.0);
    for event in past.trails.iter().flat_map(|(_, events)| events).filter(|event| event.time < old.onset) {
        *calm.entry(event.path).or_default() += 1.0;
        calm_requests += 1.0;
    }
    let target = |&(path, requests): &(u32, u64)| {
        let calm_share = calm.get(&path).map_or(0.0, |count| count / calm_requests);
        Some(Target { name: String::from_utf8_lossy(names.get(&path)?).into_owned(), requests, calm_share })
    };
    let mut targets: Vec<Target> = old.paths.iter().filter_map(target).collect();
    targets.sort_by_key(|target| std::cmp::Reverse(target.requests));
    Swarm {
        onset: old.onset.into(),
        last_seen: old.last_seen.into(),
        clients: old.clients,
        requests: old.requests,
        targets,
    }
}
