//! The second explanation of a client: a bot, which draws each request afresh from a dictionary.
//!
//! A client is shared among the dictionaries by how well each explains it. Giving it wholly to the
//! best one would find clusters in any sparse data, and cut one botnet into pieces.

use std::array::from_fn;

use super::rhythm::Rhythm;
use super::vocabulary::{Step, Vocabulary};

/// How many dictionaries one fit can tell apart.
pub const COUNT: usize = 16;
/// A number for each dictionary.
pub type Row = [f32; COUNT];
/// Smaller weights count as none: they would end as subnormal floats, which are slow.
pub const NEGLIGIBLE: f32 = 1e-3;

/// A dictionary leans on all suspect traffic with this many requests' weight for each of its
/// messages, so it stands apart only when the data insist.
const SHRINKAGE: f32 = 6.0;
/// A message with fewer requests than this was seen once. Counts are weighted, so they are not whole.
const SEEN_ONCE: f32 = 1.5;
/// Clients in an empty dictionary, and the least chance of a message, so that their logarithms are finite.
const NO_CLIENTS: f32 = 1e-20;
const MIN_CHANCE: f32 = 1e-12;
/// This many such chances multiply without underflow, which saves two logarithms in three.
const MULTIPLIED: usize = 3;
/// A client's evidence starts no lower than this natural log, however small its dictionary's share.
const MIN_LOG_SHARE: f32 = -20.0;
/// A dictionary that explains a client worse than the best by this natural log has a negligible share of it.
const HOPELESS: f32 = 7.0;

/// The requests for one message in each dictionary, and in all.
#[derive(Clone, Default)]
struct Counts {
    row: Row,
    all: f32,
}

pub struct Dictionaries {
    counts: Vec<Counts>,
    totals: Row,
    total: f32,
    /// The weight of all suspect traffic in each dictionary.
    novelty: Row,
    /// The weight of ignorance in all suspect traffic: after Good and Turing, the messages seen once.
    total_novelty: f32,
    ignorance: f32,
    log_shares: Row,
    /// The one dictionary that has any clients, if all the others have merged into it.
    sole: Option<usize>,
    pub rhythms: [Rhythm; COUNT],
}

impl Dictionaries {
    /// Counts each trail in each dictionary at its weight there.
    pub fn new(vocabulary: &Vocabulary, trails: &[Vec<Step>], weights: &[Row]) -> Self {
        let mut counts = vec![Counts::default(); vocabulary.len()];
        let (mut totals, mut clients) = ([0.0; COUNT], [0.0; COUNT]);
        let mut waits = [[0.0; COUNT]; Rhythm::CLASSES];
        for (steps, weights) in trails.iter().zip(weights).filter(|(_, weights)| sum(weights) > 0.0) {
            for step in steps {
                add(&mut counts[step.message as usize].row, weights, 1.0);
                add(&mut waits[usize::from(step.rhythm)], weights, 1.0);
            }
            add(&mut totals, weights, steps.len() as f32);
            add(&mut clients, weights, 1.0);
        }
        let (mut novelty, mut total_novelty) = ([1.0; COUNT], 1.0);
        for Counts { row, all } in &mut counts {
            *all = sum(row);
            total_novelty += if *all < SEEN_ONCE { *all } else { 0.0 };
            add(&mut novelty, &row.map(|count| count.min(1.0)), SHRINKAGE);
        }
        let log_shares = clients.map(|count| ((count + NO_CLIENTS) / (sum(&clients) + NEGLIGIBLE)).ln());
        let sole = clients
            .iter()
            .position(|&count| count > 0.0)
            .filter(|&k| clients[k + 1..].iter().all(|&count| count == 0.0));
        let rhythms = from_fn(|k| Rhythm::new(waits.map(|row| row[k])));
        let (total, ignorance) = (sum(&totals), vocabulary.unseen_chance());
        Self { counts, totals, total, novelty, total_novelty, ignorance, log_shares, sole, rhythms }
    }

    /// Gives the chances of the steps of a trail of `length`, which was counted at weights `own`.
    pub fn without(&self, length: usize, own: &Row) -> Others<'_> {
        let bot = sum(own);
        let pool_scale = 1.0 / ((self.total - bot * length as f32).max(0.0) + self.total_novelty);
        let scales = from_fn(|k| 1.0 / ((self.totals[k] - own[k] * length as f32).max(0.0) + self.novelty[k]));
        Others { all: self, own: *own, bot, pool_scale, scales }
    }

    /// The log of the share of all bots that use dictionary `k`.
    pub fn log_share(&self, k: usize) -> f32 {
        self.log_shares[k].max(MIN_LOG_SHARE)
    }

    /// For each dictionary, the first one that it is at least `similarity` like, perhaps itself.
    ///
    /// Similarity is how often different clients of the two send the same message, over how often
    /// those of one do: 1 for the same dictionary, 0 for disjoint ones.
    pub fn families(&self, trails: &[Vec<Step>], weights: &[Row], similarity: f32) -> [usize; COUNT] {
        let (mut matches, mut pairs) = ([[0.0; COUNT]; COUNT], [[0.0; COUNT]; COUNT]);
        self.counts.iter().for_each(|counts| add_square(&mut matches, &counts.row, 1.0));
        add_square(&mut pairs, &self.totals, 1.0);
        for (steps, weights) in trails.iter().zip(weights) {
            add_square(&mut matches, weights, -steps.iter().map(|step| f32::from(step.own_message)).sum::<f32>());
            add_square(&mut pairs, weights, -(steps.len() as f32).powi(2));
        }
        let chance = |a: usize, b: usize| matches[a][b] / pairs[a][b];
        let alike = |a, b| chance(a, b) > 0.0 && chance(a, b) >= similarity * (chance(a, a) * chance(b, b)).sqrt();
        let mut family = [0; COUNT];
        for k in 0..COUNT {
            family[k] = (0..k).find(|&head| family[head] == head && alike(head, k)).unwrap_or(k);
        }
        family
    }
}

/// The dictionaries with one client's requests left out.
pub struct Others<'a> {
    all: &'a Dictionaries,
    own: Row,
    bot: f32,
    pool_scale: f32,
    scales: Row,
}

impl Others<'_> {
    pub fn chance(&self, k: usize, step: &Step) -> f32 {
        self.blend(k, step, self.pooled(step))
    }

    /// How likely it is that `steps` come from each dictionary, given that they come from one.
    pub fn shares(&self, steps: &[Step]) -> Row {
        if let Some(sole) = self.all.sole {
            return from_fn(|k| f32::from(k == sole));
        }
        let mut scores = self.all.log_shares;
        for some in steps.chunks(MULTIPLIED) {
            let mut product = [1.0; COUNT];
            for step in some {
                let pooled = self.pooled(step);
                (0..COUNT).for_each(|k| product[k] *= self.blend(k, step, pooled).max(MIN_CHANCE));
            }
            add(&mut scores, &product.map(rough_ln), 1.0);
        }
        let best = scores.into_iter().fold(f32::MIN, f32::max);
        let odds = scores.map(|score| if score > best - HOPELESS { (score - best).exp() } else { 0.0 });
        let scale = sum(&odds).recip();
        odds.map(|odds_of_one| odds_of_one * scale)
    }

    fn pooled(&self, step: &Step) -> f32 {
        let count = self.all.counts[step.message as usize].all - self.bot * f32::from(step.own_message);
        (count.max(0.0) + self.all.total_novelty * self.all.ignorance) * self.pool_scale
    }

    fn blend(&self, k: usize, step: &Step, pooled: f32) -> f32 {
        let count = self.all.counts[step.message as usize].row[k] - self.own[k] * f32::from(step.own_message);
        (count.max(0.0) + self.all.novelty[k] * pooled) * self.scales[k]
    }
}

pub fn sum(row: &Row) -> f32 {
    row.iter().sum()
}

fn add(to: &mut Row, row: &Row, times: f32) {
    (0..COUNT).for_each(|k| to[k] += times * row[k]);
}

fn add_square(to: &mut [Row; COUNT], row: &Row, times: f32) {
    (0..COUNT).filter(|&k| row[k] > 0.0).for_each(|k| add(&mut to[k], row, times * row[k]));
}

/// A natural logarithm within 0.01, which vectorises. It only chooses among dictionaries.
fn rough_ln(value: f32) -> f32 {
    let bits = value.to_bits() as i32;
    let fraction = (bits & 0x7f_ffff) as f32 / (1 << 23) as f32;
    (((bits >> 23) - 127) as f32 + fraction * (1.346 - 0.346 * fraction)) * std::f32::consts::LN_2
}
