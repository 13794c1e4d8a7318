//! Fits two explanations to a sample of the window's clients, by expectation-maximisation.
//!
//! The calm past is all visitor, and the window's clients start as bots. Those that turn out to be
//! visitors teach the visitor model too, so a page that goes viral is learned as it happens. A
//! client's own requests are always left out of the counts that score it.

mod dictionaries;
mod rhythm;
mod seeding;
mod visitors;
mod vocabulary;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::SCORED_PER_THREAD;
use crate::detector::traffic::event::Event;
use dictionaries::{Dictionaries, NEGLIGIBLE, Row, sum};
use rayon::prelude::*;
use visitors::Visitors;
use vocabulary::Vocabulary;

pub use dictionaries::COUNT as DICTIONARIES;
pub use vocabulary::{KINDS, START, Step, UNSEEN};

/// Rounds of the fit at most. Later ones change next to nothing.
const ROUNDS: usize = 6;
/// Dictionaries are merged from this round on, once they have drawn apart. The fit runs at least one more.
const MERGING_ROUND: usize = 3;
/// The fit ends early when a round moves the average client's weights by less than this.
const SETTLED: f32 = 0.01;
/// Every client starts as almost all bot. At even odds the visitor model would learn a large botnet.
const FIRST_GUESS: f32 = 0.99;
/// Dictionaries this alike are one that the seeding split.
const SAME_DICTIONARY: f32 = 0.7;
/// Bounds on the likelihood ratio of one message (e^-6 to e^3) and one wait (e^-1 to e^1), so that
/// no single request condemns.
const MIN_MESSAGE_ODDS: f32 = 0.0025;
const MAX_MESSAGE_ODDS: f32 = 20.0;
const MIN_WAIT_ODDS: f32 = 0.37;
const MAX_WAIT_ODDS: f32 = 2.7;
/// A client that is less of a visitor than this share is rounding error, and teaches the visitor model nothing.
const MIN_VISITOR: f32 = 1e-6;

/// A client's steps, and how much of each is in the fit's counts.
#[derive(Clone)]
pub struct Trail<S> {
    pub steps: S,
    bot: Row,
    visitor: f32,
}

impl Trail<&[Step]> {
    pub fn owned(&self) -> Trail<Vec<Step>> {
        Trail { steps: self.steps.to_vec(), bot: self.bot, visitor: self.visitor }
    }
}

#[derive(Clone, Copy)]
pub struct Score {
    pub dictionary: usize,
    /// The log of how much likelier the requests are from a bot of it than from a visitor.
    pub evidence: f32,
}

pub struct Fit {
    vocabulary: Vocabulary,
    visitors: Visitors,
    dictionaries: Dictionaries,
    window: Vec<Vec<Step>>,
    /// How much of each trail of the window is in each dictionary.
    weights: Vec<Row>,
    past: Vec<Vec<Step>>,
}

impl Fit {
    /// `banned` says which trails of `window` are known to be bots.
    pub fn new(window: &[&[Event]], banned: &[bool], past: &[&[Event]], seed: u64) -> Self {
        let (vocabulary, mut steps) = Vocabulary::new(&[window, past].concat());
        let past = steps.split_off(window.len());
        let mut calm = Visitors::new(&vocabulary);
        let messages: Vec<Vec<u32>> =
            steps.iter().map(|steps| steps.iter().map(|step| step.message).collect()).collect();
        let (seeds, ()) = rayon::join(
            || seeding::seed(&messages, vocabulary.len(), &mut ChaCha8Rng::seed_from_u64(seed)),
            || {
                past.iter().for_each(|steps| calm.count(steps, 1.0));
                let trails = steps.par_iter_mut().zip(window).with_min_len(SCORED_PER_THREAD);
                trails.for_each(|(steps, trail)| vocabulary.add_context(trail, steps));
            },
        );
        let start =
            |(seed, &banned)| std::array::from_fn(|k| f32::from(k == seed) * if banned { 1.0 } else { FIRST_GUESS });
        let weights: Vec<Row> = seeds.into_iter().zip(banned).map(start).collect();
        let (visitors, dictionaries) = maximise(&vocabulary, &calm, &steps, &weights);
        let mut fit = Self { vocabulary, visitors, dictionaries, window: steps, weights, past };

        for round in 1..=ROUNDS {
            let family = match round {
                ..MERGING_ROUND => std::array::from_fn(|k| k),
                _ => fit.dictionaries.families(&fit.window, &fit.weights, SAME_DICTIONARY),
            };
            let expect = |(index, &banned)| fit.expect(index, banned, &family);
            let weights: Vec<Row> = banned.par_iter().enumerate().with_min_len(SCORED_PER_THREAD).map(expect).collect();
            let moved: f32 = weights
                .iter()
                .zip(&fit.weights)
                .flat_map(|(new, old)| new.iter().zip(old))
                .map(|(a, b)| (a - b).abs())
                .sum();
            if round > MERGING_ROUND && moved < SETTLED * weights.len() as f32 {
                break;
            }
            fit.weights = weights;
            (fit.visitors, fit.dictionaries) = maximise(&fit.vocabulary, &calm, &fit.window, &fit.weights);
        }
        fit
    }

    /// A trail's next weights, with each dictionary's given to the head of its `family`.
    fn expect(&self, index: usize, banned: bool, family: &[usize; DICTIONARIES]) -> Row {
        let trail = self.sampled(index);
        let shares = self.shares(&trail);
        let bot = if banned { 1.0 } else { 1.0 / (1.0 + (-self.score_among(&trail, &shares).evidence).exp()) };
        let mut weights = [0.0; DICTIONARIES];
        family.iter().zip(shares).for_each(|(&head, share)| weights[head] += bot * share);
        weights.map(|weight| if weight < NEGLIGIBLE { 0.0 } else { weight })
    }

    /// How many messages are numbered.
    pub fn messages(&self) -> usize {
        self.vocabulary.len()
    }

    /// Whether the message of `step` was asked for more than once.
    pub fn is_common(&self, step: &Step) -> bool {
        self.vocabulary.asked[step.message as usize] > 1
    }

    /// The window's trail number `index`.
    pub fn sampled(&self, index: usize) -> Trail<&[Step]> {
        let bot = self.weights[index];
        Trail { steps: &self.window[index], bot, visitor: 1.0 - sum(&bot) }
    }

    /// The past's trail number `index`, which was made of `events`.
    pub fn earlier(&self, index: usize, events: &[Event]) -> Trail<Vec<Step>> {
        let mut steps = self.past[index].clone();
        self.vocabulary.add_context(events, &mut steps);
        Trail { steps, bot: Row::default(), visitor: 1.0 }
    }

    /// A trail that was not part of the fit.
    pub fn outside(&self, events: &[Event]) -> Trail<Vec<Step>> {
        Trail { steps: self.vocabulary.look_up(events), bot: Row::default(), visitor: 0.0 }
    }

    pub fn score(&self, trail: &Trail<impl AsRef<[Step]>>) -> Score {
        self.score_among(trail, &self.shares(trail))
    }

    fn shares(&self, trail: &Trail<impl AsRef<[Step]>>) -> Row {
        let steps = trail.steps.as_ref();
        self.dictionaries.without(steps.len(), &trail.bot).shares(steps)
    }

    fn score_among(&self, trail: &Trail<impl AsRef<[Step]>>, shares: &Row) -> Score {
        let dictionary = (0..DICTIONARIES).max_by(|&a, &b| shares[a].total_cmp(&shares[b])).unwrap_or(0);
        // A trail is short enough, and its ratios bounded enough, for their product to fit.
        let odds: f64 = self.odds(trail, dictionary).map(f64::from).product();
        // Dividing by its share turns the likeliest dictionary's odds into those of them all.
        Score { dictionary, evidence: self.prior(dictionary) + (odds / f64::from(shares[dictionary])).ln() as f32 }
    }

    /// The evidence of a client of `dictionary` before its first request.
    pub fn prior(&self, dictionary: usize) -> f32 {
        self.dictionaries.log_share(dictionary)
    }

    /// For each step, how much likelier it is from a bot of `dictionary` than from a visitor.
    pub fn odds(&self, trail: &Trail<impl AsRef<[Step]>>, dictionary: usize) -> impl Iterator<Item = f32> {
        let steps = trail.steps.as_ref();
        let others = self.dictionaries.without(steps.len(), &trail.bot);
        steps.iter().map(move |step| {
            let message = others.chance(dictionary, step) / self.visitors.chance(step, steps.len(), trail.visitor);
            let wait = self.dictionaries.rhythms[dictionary].chance(step) / self.visitors.rhythm.chance(step);
            message.clamp(MIN_MESSAGE_ODDS, MAX_MESSAGE_ODDS) * wait.clamp(MIN_WAIT_ODDS, MAX_WAIT_ODDS)
        })
    }
}

fn maximise(
    vocabulary: &Vocabulary,
    calm: &Visitors,
    trails: &[Vec<Step>],
    weights: &[Row],
) -> (Visitors, Dictionaries) {
    let visitors = || {
        let mut visitors = calm.clone();
        let shares = trails.iter().zip(weights.iter().map(|bot| 1.0 - sum(bot)));
        shares
            .filter(|(_, visitor)| *visitor > MIN_VISITOR)
            .for_each(|(steps, visitor)| visitors.count(steps, visitor));
        visitors.finish(vocabulary);
        visitors
    };
    rayon::join(visitors, || Dictionaries::new(vocabulary, trails, weights))
}
