//! The normal users: a pool of visits, modelled or cut from a log.
//!
//! Messages are numbered in a random order, and a botnet's dictionary is the lowest numbers. So,
//! as in the paper, the bots have learned their messages from the users' recorded activity.

use std::path::PathBuf;

use ahash::{AHashMap, AHashSet};
use anyhow::{Result, ensure};
use botbuster_core::model::Attack;
use botbuster_logs::Options;
use indexmap::IndexMap;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use xxhash_rust::xxh3::xxh3_64;

use super::trial::{Message, Sending, Trace};
use crate::input;

/// The share of a modelled user's requests that are for the site's common assets.
pub const OVERLAP: f64 = 0.02;
/// The paper had 10 users for 20 minutes: 100 visits.
const POOL: usize = 100;
/// The paper's users were all active. A visit with fewer requests than this is left out.
const MIN_REQUESTS: usize = 5;
const MIN_VISITS: usize = 50;
/// Only the start of a longer log is used.
const MAX_REQUESTS: usize = 2_000_000;

pub struct Users {
    visits: Vec<Trace>,
}

impl Users {
    /// Each sends one request a second. With chance `overlap` it is for the next of the site's common
    /// assets; otherwise it is drawn from a dictionary of the user's own, with e0 100 and alpha 10.
    pub fn modelled(overlap: f64, seconds: f64, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let visit = |user: u64| {
            let (requests, mut assets) = (Attack::new(1).requests(seconds, rng.random()), 0..);
            let message =
                |own: u64| rng.random_bool(overlap).then(|| assets.next()).flatten().unwrap_or(user << 32 | own);
            let (times, own): (Vec<f64>, Vec<u64>) = requests.map(|sent| (sent.time, sent.message)).unzip();
            times.into_iter().zip(own.into_iter().map(message)).map(|(time, number)| sending(time, number)).collect()
        };
        Self::renumbered((1..=POOL as u64).map(visit).collect(), seed)
    }

    /// The logs' visits, cut at each of `lengths` seconds.
    pub fn from_logs(logs: &[PathBuf], options: &Options, lengths: [f64; 2], seed: u64) -> Result<[Self; 2]> {
        let (mut clients, mut requests) = (IndexMap::<_, Trace>::new(), 0);
        let reading = input::read(logs, options, |request| {
            requests += 1;
            if requests <= MAX_REQUESTS {
                let message = xxh3_64(&[request.method, b" ", request.target].concat());
                clients
                    .entry(botbuster_access::client(request.client, 64))
                    .or_default()
                    .push(sending(request.micros as f64 / 1e6, message));
            }
            Ok(())
        })?;
        reading.check()?;
        clients.values_mut().for_each(|sent| sent.sort_by(|a, b| a.time.total_cmp(&b.time)));
        let pools =
            lengths.map(|length| Self::renumbered(clients.values().flat_map(|sent| cut(sent, length)).collect(), seed));
        let visits = pools.iter().map(Self::count).min().unwrap_or(0);
        ensure!(
            visits >= MIN_VISITS,
            "--traces needs {MIN_VISITS} visits of {MIN_REQUESTS} or more requests, and has {visits}"
        );
        Ok(pools)
    }

    fn renumbered(mut visits: Vec<Trace>, seed: u64) -> Self {
        let mut messages: Vec<u64> = visits.iter().flatten().map(|sent| sent.message.number).collect();
        messages.sort_unstable();
        messages.dedup();
        messages.shuffle(&mut ChaCha8Rng::seed_from_u64(seed));
        let numbers: AHashMap<u64, u64> = messages.into_iter().zip(0..).collect();
        visits.iter_mut().flatten().for_each(|sent| sent.message.number = numbers[&sent.message.number]);
        Self { visits }
    }

    pub fn count(&self) -> usize {
        self.visits.len()
    }

    pub fn draw(&self, count: usize, rng: &mut impl Rng) -> Vec<Trace> {
        self.visits.choose_multiple(rng, count).cloned().collect()
    }

    /// Of a visit's distinct messages, the percentage that one of nine other visits has too.
    pub fn overlap(&self) -> f64 {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let messages =
            |visits: &[Trace]| visits.iter().flatten().map(|sent| sent.message.number).collect::<AHashSet<u64>>();
        let share = |ten: Vec<Trace>| {
            messages(&ten[..1]).intersection(&messages(&ten[1..])).count() as f64 / messages(&ten[..1]).len() as f64
        };
        (0..1000).map(|_| share(self.draw(10, &mut rng))).sum::<f64>() / 10.0
    }
}

fn sending(time: f64, number: u64) -> Sending {
    Sending { time, message: Message { number, nonce: None } }
}

/// The times of each visit count from its start.
fn cut(mut sent: &[Sending], length: f64) -> Vec<Trace> {
    let mut visits = Vec::new();
    while let Some(&Sending { time: start, .. }) = sent.first() {
        let (visit, rest) = sent.split_at(sent.partition_point(|request| request.time < start + length));
        visits.extend(
            (visit.len() >= MIN_REQUESTS)
                .then(|| visit.iter().map(|&one| Sending { time: one.time - start, ..one }).collect()),
        );
        sent = rest;
    }
    visits
}
