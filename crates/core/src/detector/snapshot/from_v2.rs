//! Carries over what a detector that wrote version 2 had learned. `None` means that the snapshot is damaged.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::v2;
use crate::detector::Settings;
use crate::detector::cohort::Calm;
use crate::detector::incident::OpenIncident;
use crate::detector::incident::bans::Bans;
use crate::detector::incident::botnet::OpenBotnet;
use crate::detector::incident::holds::Holds;
use crate::detector::incident::senders::Senders;
use crate::detector::policy::Belief;
use crate::detector::stream::{Line, Stream};
use crate::detector::surge::history::SLOTS_S;
use crate::detector::surge::{Load, Surge};
use crate::detector::terms::Sign;
use crate::detector::traffic::clock::Clock;
use crate::detector::traffic::record::TRAIL;
use crate::detector::traffic::samples::Text;
use crate::detector::traffic::{ClientRecord, Roster, Sample, Scope, Traffic};

pub fn stream(old: v2::Snapshot, settings: Settings) -> Option<Stream> {
    let mut stream = Stream::new(Settings { seed: old.seed, ..settings });
    (stream.clock, stream.next_decision, stream.last_sweep) = (Clock::new(old.now), old.next_decision, old.last_sweep);
    for (client, event, drawn) in old.held {
        stream.clock.hold(event.time, Line { client, event, text: drawn.map(text).map(Box::new) });
    }
    let site = &mut stream.site;
    site.load = Load::new(old.traffic.began.unwrap_or(0));
    (site.load.filling, site.load.whole, site.load.hosts) = convert(old.load)?;
    (site.ledger.last_number, site.ledger.last_rule) = (old.last_number, old.last_rule);
    [site.ledger.spared.latest, site.ledger.spared.largest] = old.swarms;
    let ([clients, requests], slots, alert_for_s, unexamined) = old.trigger;
    site.trigger = convert((clients, requests, slots, alert_for_s, unexamined))?;
    if let Some(open) = old.incident {
        let suspects = old.traffic.records.iter().map(|(client, record)| (client.clone(), record.suspect_until));
        let incident = site.incidents.push_mut(incident(open)?);
        incident.holds.suspects = suspects.filter(|&(_, until)| until > 0).collect();
        (incident.bans.botnets, incident.bans.pinned) = (botnets(old.botnets)?, old.pinned.into());
    }
    fill(&mut site.traffic, old.traffic, &site.settings)?;
    Some(stream)
}

/// Reads `old` as if the present version had stored it.
fn convert<T: DeserializeOwned>(old: impl Serialize) -> Option<T> {
    rmp_serde::from_slice(&rmp_serde::to_vec_named(&old).ok()?).ok()
}

/// The same, with one `more` field, and its name.
fn convert_with<T: DeserializeOwned, V: Serialize>(old: impl Serialize, more: (&str, V)) -> Option<T> {
    #[derive(Serialize)]
    struct Both<A, B> {
        #[serde(flatten)]
        old: A,
        #[serde(flatten)]
        more: B,
    }
    convert(Both { old, more: BTreeMap::from([more]) })
}

fn text((traits, weight): v2::Text) -> Text {
    Text::of_traits(&traits.each_ref().map(|text| &text[..]), weight)
}

fn fill(traffic: &mut Traffic, old: v2::Traffic, settings: &Settings) -> Option<()> {
    (traffic.began, traffic.complete_since, traffic.timeline) = (old.began, old.complete_since, old.timeline);
    let sample = |(client, event, drawn)| Sample::new(client, event, text(drawn));
    traffic.samples.recent = old.recent_samples.into_iter().map(sample).collect();
    traffic.samples.calm = old.calm_samples.into_iter().map(sample).collect();
    (traffic.samples.stride, traffic.hosts) = convert((old.stride, old.hosts))?;
    let mut roster = Roster::default();
    (roster.records, roster.shed) = (convert::<Vec<_>>(old.records)?.into_iter().collect(), old.shed);
    let is_sound = |record: &ClientRecord| {
        (usize::from(record.aged)..=TRAIL).contains(&record.events.len())
            && (record.first_seen..=record.last_seen).contains(&record.arrived)
            && record.echoes <= record.requests
    };
    traffic.roster = Roster::restored(roster, settings.max_clients, settings.seed);
    for (client, events) in old.past.iter().filter(|(_, events)| !events.is_empty()) {
        traffic.past.learn(client, events);
    }
    traffic.past.evictions = old.evictions;
    old.names.iter().for_each(|(print, name)| _ = traffic.names.note(*print, &[name]));
    traffic.roster.records.values().all(is_sound).then_some(())
}

fn incident(old: v2::Incident) -> Option<OpenIncident> {
    let scale = Some(usize::from(old.scale)).filter(|&scale| scale < SLOTS_S.len())?;
    let scope = old.scope.clone().map_or(Scope::Whole, Scope::Hosts);
    let episode = convert_with(&old, ("surge", Surge::new(scope, old.onset, old.usual, scale)))?;
    let v2::Incident { id, verdict, dissent, is_overruled, addresses, seek_rules_at, calm_suspected, .. } = old;
    let mut belief = Belief { verdict, dissent, is_overruled, addresses, seek_rules_at, ..Belief::default() };
    let mut senders = Senders { carriers: old.carriers, calm_suspected, ..Senders::default() };
    for (kind, judgement, findings, description) in old.cohorts {
        belief.cohorts.insert(kind, (judgement, findings));
        senders.cohorts.insert(kind, convert(description)?);
    }
    let rules = old.rules.into_iter().map(|rule| convert_with(rule, ("incident", id))).collect::<Option<_>>()?;
    let holds = Holds { suspected: old.suspects, rules, ..Holds::default() };
    let bans = Bans { incident: id, numbers: old.botnets, count: old.bans, ..Bans::default() };
    Some(OpenIncident {
        id,
        episode,
        calm: Calm { trails: old.calm },
        belief,
        senders,
        bans,
        holds,
        scrapers: Vec::new(),
    })
}

pub fn botnets(old: Vec<(u32, Sign, v2::Botnet)>) -> Option<Vec<OpenBotnet>> {
    let sound = |botnet: &v2::Botnet| botnet.distinct.1 <= u32::BITS;
    let botnet = |(id, sign, rest)| Some(OpenBotnet { id, sign, ..convert(Some(rest).filter(sound)?)? });
    old.into_iter().map(botnet).collect()
}
