//! The second explanation of a client: a bot, which draws each request afresh from a dictionary.

use super::Role;
use super::rhythm::Rhythm;
use super::vocabulary::{Step, Vocabulary};

/// How many dictionaries one fit can tell apart.
pub const COUNT: usize = 16;
type Row = [f32; COUNT];

pub struct Dictionaries {
    /// For each message, its count in each dictionary.
    counts: Vec<Row>,
    /// For each message, its chance in a dictionary that has not shown it yet.
    fallback: Vec<f32>,
    log_chances: Vec<Row>,
    totals: Row,
    /// The weight of the fallback: after Good and Turing, the messages seen about once.
    novelty: Row,
    /// Pairs of requests, and of equal requests, that come from one client.
    own_pairs: Row,
    own_matches: Row,
    log_shares: Row,
    pub rhythms: [Rhythm; COUNT],
}

impl Dictionaries {
    pub fn new(vocabulary: &Vocabulary, trails: &[Vec<Step>], roles: &[Role]) -> Self {
        let mut counts = vec![[0.0; COUNT]; vocabulary.len()];
        let [mut totals, mut clients, mut own_pairs, mut own_matches] = [[0.0; COUNT]; 4];
        let mut rhythms = [Rhythm::NEW; COUNT];
        for (steps, &Role { bot, dictionary: k }) in trails.iter().zip(roles).filter(|(_, role)| role.bot > 0.0) {
            let mut matches = 0;
            for step in steps {
                counts[step.message as usize][k] += bot;
                matches += u32::from(step.own_message);
                rhythms[k].count(step, bot);
            }
            totals[k] += bot * steps.len() as f32;
            clients[k] += bot;
            own_pairs[k] += (bot * steps.len() as f32).powi(2);
            own_matches[k] += bot * bot * matches as f32;
        }
        rhythms.iter_mut().for_each(Rhythm::finish);

        let mut novelty = [1.0; COUNT];
        for row in &counts {
            for k in 0..COUNT {
                novelty[k] += if row[k] < 1.5 { row[k] } else { 0.0 };
            }
        }
        let suspect_total = totals.iter().sum::<f32>() + 1.0;
        let fall_back = |row: &Row| (row.iter().sum::<f32>() / suspect_total + vocabulary.ignorance()) / 2.0;
        let fallback: Vec<f32> = counts.iter().map(fall_back).collect();
        let log_row = |(row, fallback): (&Row, &f32)| {
            std::array::from_fn(|k| rough_ln((row[k] + novelty[k] * fallback) / (totals[k] + novelty[k])))
        };
        let log_chances = counts.iter().zip(&fallback).map(log_row).collect();
        let all_clients = clients.iter().sum::<f32>() + 1e-3;
        let log_shares = clients.map(|clients| (clients / all_clients).ln());
        Self { counts, fallback, log_chances, totals, novelty, own_pairs, own_matches, log_shares, rhythms }
    }

    /// The chance of `step` in dictionary `k`, leaving out its own trail of `length` and `role`.
    pub fn chance(&self, k: usize, step: &Step, length: usize, role: Role) -> f32 {
        let message = step.message as usize;
        let own_count = role.bot * f32::from(step.own_message);
        let suspect_total = self.totals.iter().sum::<f32>() + 1.0;
        let fallback = (self.fallback[message] - own_count / suspect_total / 2.0).max(1e-9);
        let (own_count, own_total) =
            if k == role.dictionary { (own_count, role.bot * length as f32) } else { (0.0, 0.0) };
        ((self.counts[message][k] - own_count).max(0.0) + self.novelty[k] * fallback)
            / ((self.totals[k] - own_total).max(0.0) + self.novelty[k])
    }

    /// The dictionary that explains `steps` best.
    pub fn likeliest(&self, steps: &[Step], role: Role) -> usize {
        let mut scores = self.log_shares;
        for step in steps {
            let row = &self.log_chances[step.message as usize];
            (0..COUNT).for_each(|k| scores[k] += row[k]);
        }
        if role.bot > 0.0 {
            let k = role.dictionary;
            let left_out = steps.iter().map(|step| rough_ln(self.chance(k, step, steps.len(), role)));
            scores[k] = self.log_shares[k] + left_out.sum::<f32>();
        }
        (0..COUNT).max_by(|&a, &b| scores[a].total_cmp(&scores[b])).unwrap_or(0)
    }

    /// The log of the share of all bots that use dictionary `k`.
    pub fn log_share(&self, k: usize) -> f32 {
        self.log_shares[k].max(-20.0)
    }

    /// For each dictionary, the first one that it is at least `likeness` like, perhaps itself.
    ///
    /// Likeness is how often clients of the two send the same message, over how often clients of
    /// one do: 1 for the same dictionary, 0 for disjoint ones.
    pub fn families(&self, likeness: f32) -> [usize; COUNT] {
        let mut matches = [[0.0; COUNT]; COUNT];
        for row in &self.counts {
            for a in (0..COUNT).filter(|&a| row[a] > 0.0) {
                (0..COUNT).for_each(|b| matches[a][b] += row[a] * row[b]);
            }
        }
        let within =
            |k: usize| (matches[k][k] - self.own_matches[k]) / (self.totals[k].powi(2) - self.own_pairs[k]);
        let alike = |a: usize, b: usize| {
            let across = matches[a][b] / (self.totals[a] * self.totals[b]);
            across > 0.0 && across >= likeness * (within(a) * within(b)).sqrt()
        };
        let mut family = [0; COUNT];
        for k in 0..COUNT {
            family[k] = (0..k).find(|&head| family[head] == head && alike(head, k)).unwrap_or(k);
        }
        family
    }
}

/// A natural logarithm within 0.01, which vectorises. It only chooses among dictionaries.
fn rough_ln(value: f32) -> f32 {
    let bits = value.to_bits();
    let fraction = (bits & 0x7f_ffff) as f32 / (1 << 23) as f32;
    let exponent = (bits >> 23) as i32 - 127;
    (exponent as f32 + fraction * (1.346 - 0.346 * fraction)) * std::f32::consts::LN_2
}
