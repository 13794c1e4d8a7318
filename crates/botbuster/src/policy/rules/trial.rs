//! What a rule would have matched of some traffic.

use anyhow::Result;
use botbuster_access::{Rule, came_before};
use botbuster_core::{Client, Request, Trait};
use indexmap::IndexMap;

use crate::text::shortened;

/// Past so many, a rule's clients are no longer told apart.
const MAX_CLIENTS: usize = 50_000;
/// The first request of so many clients is kept, to choose the examples from.
const MAX_CANDIDATES: usize = 2000;
const EXAMPLES: usize = 3;
const TARGET_CHARACTERS: usize = 70;
const AGENT_CHARACTERS: usize = 50;
const METHOD_CHARACTERS: usize = 10;

/// Many logs lack these.
fn optional_traits() -> impl Iterator<Item = Trait> {
    Trait::ALL.iter().copied().filter(|part| !matches!(part, Trait::Method | Trait::Target))
}

/// The traffic that rules are tried on.
#[derive(Clone, Default)]
pub struct Traffic {
    pub requests: u64,
    /// How many of them were tried. If that is fewer, the matches are an estimate.
    pub tried: u64,
    /// The log's times of the first and the last.
    pub period: Option<(i64, i64)>,
    /// That of the incident, if there is one.
    pub onset: Option<i64>,
    traits: Vec<Trait>,
}

impl Traffic {
    /// Notes a request that is tried.
    pub fn note(&mut self, request: &Request<'_>) {
        self.tried += 1;
        self.cover(request.time);
        for part in optional_traits() {
            if !request.text(part).is_empty() && !self.traits.contains(&part) {
                self.traits.push(part);
            }
        }
    }

    /// Widens the period to `time`.
    pub fn cover(&mut self, time: i64) {
        let (first, last) = self.period.unwrap_or((time, time));
        self.period = Some((first.min(time), last.max(time)));
    }
}

/// What is known of a client that a rule matches.
pub struct Sender {
    /// It is banned, or a suspect.
    pub is_held: bool,
    pub first_seen: i64,
}

/// Counts one rule's matches.
#[derive(Default)]
pub struct Trial {
    matched: f64,
    /// The first of them have an example.
    clients: IndexMap<Client, Option<String>>,
}

pub struct Preview {
    pub rule: Rule,
    pub traffic: Traffic,
    pub matched: u64,
    pub clients: u64,
    /// Whether there may be more clients than were counted.
    pub has_more_clients: bool,
    /// Those of the clients that are neither banned nor suspects.
    pub unheld: u64,
    /// Those of them that came before the incident. With no incident, all did.
    pub earlier_visitors: u64,
    /// A request each of a few clients, the earlier visitors first. It is the clients' text, made printable.
    pub examples: Vec<String>,
    /// The traits that the rule needs and no request had, most likely because they are not logged.
    pub missing: Vec<Trait>,
}

impl Trial {
    /// Counts a match that stands for `weight` requests.
    pub fn note(&mut self, client: &Client, request: &Request<'_>, weight: f64) {
        self.matched += weight;
        if self.clients.len() < MAX_CLIENTS && !self.clients.contains_key(client) {
            self.clients
                .insert(client.clone(), (self.clients.len() < MAX_CANDIDATES).then(|| example(client, request)));
        }
    }

    pub fn finish(self, rule: Rule, traffic: Traffic, sender: impl Fn(&Client) -> Result<Sender>) -> Result<Preview> {
        let (clients, mut unheld, mut earlier_visitors, mut examples) = (self.clients.len(), 0, 0, Vec::new());
        for (client, example) in self.clients {
            let Sender { is_held, first_seen } = sender(&client)?;
            let is_visitor = !is_held && (traffic.onset.is_none() || came_before(Some(first_seen), traffic.onset));
            unheld += u64::from(!is_held);
            earlier_visitors += u64::from(is_visitor);
            examples.extend(example.map(|example| (!is_visitor, example)));
        }
        examples.sort_by_key(|&(goes_last, _)| goes_last);
        let is_missing = |part: &Trait| rule.selector.pattern(*part).is_some() && !traffic.traits.contains(part);
        Ok(Preview {
            matched: self.matched.round() as u64,
            clients: clients as u64,
            has_more_clients: traffic.tried < traffic.requests || clients == MAX_CLIENTS,
            unheld,
            earlier_visitors,
            examples: examples.into_iter().take(EXAMPLES).map(|(_, example)| example).collect(),
            missing: optional_traits().filter(is_missing).collect(),
            rule,
            traffic,
        })
    }
}

fn example(client: &Client, request: &Request<'_>) -> String {
    let short = |text, most| shortened(&String::from_utf8_lossy(text), most);
    let (method, target) = (short(request.method, METHOD_CHARACTERS), short(request.target, TARGET_CHARACTERS));
    let client = shortened(&client.to_string(), AGENT_CHARACTERS);
    format!("{client} {method} {target} \"{}\"", short(request.agent, AGENT_CHARACTERS))
}
