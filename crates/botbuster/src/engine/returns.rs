//! Knows a bot that goes back to its attack when its ban ends, so that the detector need not find it anew.
//!
//! Its address may have passed to a visitor, so its past alone bans nobody. Each request is weighed by how much more
//! often banned bots have asked for it than visitors have.

use std::collections::VecDeque;

use ahash::{AHashMap, AHashSet};
use botbuster_core::Client;
use botbuster_core::detector::{Conduct, Request};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::incident::Evidence;

/// One request counts at most this much either way.
const MOST_WEIGHT: f32 = 2.0;
/// Evidence is counted afresh after this many seconds.
const TRIAL_S: i64 = 120;
/// A bot is watched for this many seconds after its ban.
const PROBATION_S: i64 = 86_400;
/// Requests learned from in one second of the log.
const LEARNED_PER_SECOND: u32 = 500;
/// Requests that are kept in case their client is banned.
const MAX_RECENT: usize = 100_000;
/// Counts are halved at this many requests, so that the past fades.
const MAX_COUNTED: u32 = 400_000;
const MAX_CLIENTS: usize = 2_000_000;
const MAX_TRIALS: usize = 100_000;

/// Requests for each method and path, by its fingerprint.
#[derive(Default)]
struct Counts {
    each: AHashMap<u32, u32>,
    all: u32,
}

impl Counts {
    fn add(&mut self, path: u32) {
        *self.each.entry(path).or_default() += 1;
        self.all += 1;
        if self.all >= MAX_COUNTED {
            self.each.values_mut().for_each(|count| *count /= 2);
            self.each.retain(|_, count| *count > 0);
            self.all /= 2;
        }
    }

    fn remove(&mut self, path: u32) {
        if let Some(count @ 1..) = self.each.get_mut(&path) {
            (*count, self.all) = (*count - 1, self.all.saturating_sub(1));
        }
    }

    fn of(&self, path: u32) -> f32 {
        self.each.get(&path).map_or(0.0, |&count| count as f32)
    }
}

#[derive(Default)]
struct Trial {
    began: i64,
    requests: u32,
    evidence: f32,
    /// The second of its latest request, and what that second has counted against it.
    second: i64,
    gained: f32,
    /// The paths that have counted against it, each with the second in which it last asked.
    paths: AHashMap<u32, i64>,
}

#[derive(Default)]
pub struct Returns {
    of_bots: Counts,
    of_visitors: Counts,
    recent: VecDeque<(Client, u32)>,
    /// The present second, and the requests that were learned from in it.
    learned: (i64, u32),
    banned: AHashSet<Client>,
    /// With each one's botnet, and the log's time when its ban ended.
    released: AHashMap<Client, (u32, i64)>,
    trials: AHashMap<Client, Trial>,
}

impl Returns {
    pub fn ban<'a>(&mut self, clients: impl Iterator<Item = &'a Client>) {
        let Self { recent, banned, of_bots, of_visitors, .. } = self;
        banned.extend(clients.take(MAX_CLIENTS.saturating_sub(banned.len())).cloned());
        recent.retain(|(client, path)| {
            let is_bot = banned.contains(client);
            if is_bot {
                of_visitors.remove(*path);
                of_bots.add(*path);
            }
            !is_bot
        });
    }

    /// `botnet` is `None` if a pardon has ended, or a ban by hand.
    pub fn release(&mut self, client: Client, botnet: Option<u32>) {
        self.banned.remove(&client);
        if let Some(botnet) = botnet.filter(|_| self.released.len() < MAX_CLIENTS) {
            self.released.insert(client, (botnet, self.learned.0));
        }
    }

    /// Returns the evidence if this request shows that its client is back at its attack.
    pub fn note(&mut self, request: &Request<'_>) -> Option<Evidence> {
        if request.time != self.learned.0 {
            self.begin_second(request.time);
        }
        if !self.released.is_empty()
            && let Some(&(botnet, _)) = self.released.get(&request.client)
        {
            return self.judge(request, botnet);
        }
        if self.learned.1 < LEARNED_PER_SECOND {
            self.learned.1 += 1;
            self.learn(&request.client, fingerprint(request));
        }
        None
    }

    fn begin_second(&mut self, time: i64) {
        if time / TRIAL_S > self.learned.0 / TRIAL_S {
            self.trials.retain(|_, trial| time.abs_diff(trial.began) <= TRIAL_S as u64);
            self.released.retain(|_, (_, since)| time - *since <= PROBATION_S);
        }
        // Lines come a little out of order, and each step back must not begin a second anew.
        if time > self.learned.0 || time < self.learned.0 - TRIAL_S {
            self.learned = (time, 0);
        }
    }

    fn learn(&mut self, client: &Client, path: u32) {
        if self.banned.contains(client) {
            return self.of_bots.add(path);
        }
        self.of_visitors.add(path);
        self.recent.push_back((client.clone(), path));
        self.recent.drain(..self.recent.len().saturating_sub(MAX_RECENT));
    }

    /// The natural log of how much likelier `path` is from a bot. Visitors get the benefit of a thin sample.
    fn weight(&self, path: u32) -> f32 {
        let (bots, visitors) = (self.of_bots.of(path), self.of_visitors.of(path));
        if bots == 0.0 && visitors == 0.0 {
            return 0.0;
        }
        let of_visitors = (visitors + 0.5) / (self.of_visitors.all as f32 + 1.0);
        (bots / self.of_bots.all.max(1) as f32 / of_visitors).ln().clamp(-MOST_WEIGHT, MOST_WEIGHT)
    }

    fn judge(&mut self, request: &Request<'_>, botnet: u32) -> Option<Evidence> {
        let (client, time, path) = (&request.client, request.time, fingerprint(request));
        let weight = self.weight(path);
        if self.trials.len() >= MAX_TRIALS && !self.trials.contains_key(client) {
            return None;
        }
        let trial = self.trials.entry(client.clone()).or_insert_with(|| Trial { began: time, ..Trial::default() });
        if time > trial.second {
            (trial.second, trial.gained) = (time, 0.0);
        }
        trial.requests = trial.requests.saturating_add(1);
        // A page and its parts are one choice, so a second counts against its client only as its weightiest request.
        let gain = weight - trial.gained;
        if weight <= 0.0 {
            trial.evidence += weight;
        // People reload a page, but not several times a second.
        } else if gain > 0.0 && trial.paths.insert(path, time).is_none_or(|last| last == time) {
            trial.gained += gain;
            trial.evidence += gain;
        }
        if !(Conduct::Returned { evidence: trial.evidence }).earns_ban() {
            return None;
        }
        let Trial { evidence, requests, .. } = self.trials.remove(client)?;
        self.released.remove(client);
        self.banned.insert(client.clone());
        Some(Evidence {
            at: time,
            group: botnet,
            evidence,
            threshold: Conduct::RETURNING_EVIDENCE,
            requests,
            weighed: Vec::new(),
            claimant: None,
        })
    }
}

fn fingerprint(request: &Request<'_>) -> u32 {
    let path = request.target.split(|&byte| byte == b'?').next().unwrap_or_default();
    xxh3_64_with_seed(path, xxh3_64(request.method)) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(number: i64) -> Client {
        Client::address([192, 0, 2, number as u8].into(), 64)
    }

    /// A bot of a botnet that sent `attack` is released, and then sends `again`. Gives the second of its new ban.
    fn banned_at(attack: impl Fn(i64) -> String, again: impl Fn(i64) -> Vec<String>) -> Option<i64> {
        let mut returns = Returns::default();
        for n in 0..2000 {
            for (sender, target) in [(n % 10, attack(n)), (100, format!("/page/{}", n % 20)), (100, "/a.css".into())] {
                returns.note(&Request::new(n / 10, client(sender), b"GET", target.as_bytes()));
            }
        }
        returns.ban((0..10).map(client).collect::<Vec<_>>().iter());
        returns.release(client(0), Some(1));
        (0..600).find(|&second| {
            let mut note =
                |target: &String| returns.note(&Request::new(4000 + second, client(0), b"GET", target.as_bytes()));
            again(second).iter().any(|target| note(target).is_some())
        })
    }

    #[test]
    fn a_bot_that_resumes_its_attack_is_banned_within_seconds() {
        let item = |n| format!("/item/{}", n % 97);
        assert_eq!(banned_at(item, |second| vec![item(second)]), Some(4));
        assert_eq!(banned_at(|n| format!("/?{n}"), |_| vec!["/?a".into(); 5]), Some(4));
    }

    #[test]
    fn a_visitor_at_its_address_is_not() {
        let item = |n| format!("/item/{}", n % 97);
        assert_eq!(banned_at(item, |second| vec![format!("/page/{}", second % 20)]), None);
        assert_eq!(banned_at(item, |second| vec![item(second), "/a.css".into()]), None);
        assert_eq!(banned_at(|_| "/".into(), |_| vec!["/".into()]), None);
    }
}
