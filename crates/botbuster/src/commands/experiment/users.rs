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

use crate::input;
use crate::policy;

/// The share of a modelled user's requests that are for the site's common assets.
pub const OVERLAP: f64 = 0.02;
/// The paper had 10 users for 20 minutes: 100 visits.
const POOL: usize = 100;
/// The paper's users were all active. A visit with fewer requests than this is left out.
const MIN_REQUESTS: usize = 5;
const MIN_VISITS: usize = 50;
/// Only the start of a longer log is used.
const MAX_REQUESTS: usize = 2_000_000;

/// Seconds since it began, and messages, in order of time.
pub type Visit = Vec<(f64, u64)>;

pub struct Users(Vec<Visit>);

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
            times.into_iter().zip(own.into_iter().map(message)).collect()
        };
        Self::renumbered((1..=POOL as u64).map(visit).collect(), seed)
    }

    /// The logs' visits, cut at each of `lengths` seconds.
    pub fn from_logs(logs: &[PathBuf], options: &Options, lengths: [f64; 2], seed: u64) -> Result<[Self; 2]> {
        let (mut clients, mut requests) = (IndexMap::<_, Visit>::new(), 0);
        let reading = input::read(logs, options, |request| {
            requests += 1;
            if requests <= MAX_REQUESTS {
                let message = xxh3_64(&[request.method, b" ", request.target].concat());
                clients
                    .entry(policy::client(request.client, 64))
                    .or_default()
                    .push((request.micros as f64 / 1e6, message));
            }
            Ok(())
        })?;
        reading.check()?;
        clients.values_mut().for_each(|sent| sent.sort_by(|a, b| a.0.total_cmp(&b.0)));
        let pools =
            lengths.map(|length| Self::renumbered(clients.values().flat_map(|sent| cut(sent, length)).collect(), seed));
        let visits = pools.iter().map(Self::count).min().unwrap_or(0);
        ensure!(
            visits >= MIN_VISITS,
            "--traces needs {MIN_VISITS} visits of {MIN_REQUESTS} or more requests, and has {visits}"
        );
        Ok(pools)
    }

    fn renumbered(mut visits: Vec<Visit>, seed: u64) -> Self {
        let mut messages: Vec<u64> = visits.iter().flatten().map(|sent| sent.1).collect();
        messages.sort_unstable();
        messages.dedup();
        messages.shuffle(&mut ChaCha8Rng::seed_from_u64(seed));
        let numbers: AHashMap<u64, u64> = messages.into_iter().zip(0..).collect();
        visits.iter_mut().flatten().for_each(|sent| sent.1 = numbers[&sent.1]);
        Self(visits)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn draw(&self, count: usize, rng: &mut impl Rng) -> Vec<Visit> {
        self.0.choose_multiple(rng, count).cloned().collect()
    }

    /// Of a visit's distinct messages, the percentage that one of nine other visits has too.
    pub fn overlap(&self) -> f64 {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let messages = |visits: &[Visit]| visits.iter().flatten().map(|sent| sent.1).collect::<AHashSet<u64>>();
        let share = |ten: Vec<Visit>| {
            messages(&ten[..1]).intersection(&messages(&ten[1..])).count() as f64 / messages(&ten[..1]).len() as f64
        };
        (0..1000).map(|_| share(self.draw(10, &mut rng))).sum::<f64>() / 10.0
    }
}

fn cut(mut sent: &[(f64, u64)], length: f64) -> Vec<Visit> {
    let mut visits = Vec::new();
    while let Some(&(start, _)) = sent.first() {
        let (visit, rest) = sent.split_at(sent.partition_point(|request| request.0 < start + length));
        visits.extend(
            (visit.len() >= MIN_REQUESTS)
                .then(|| visit.iter().map(|&(time, message)| (time - start, message)).collect()),
        );
        sent = rest;
    }
    visits
}
