//! Fits two explanations to a sample of the window's clients, by expectation-maximisation.
//!
//! Every client starts half visitor and half bot. The calm past is all visitor. The window's own
//! visitors teach the visitor model too, so a page that goes viral is learned as it happens. A
//! client's own requests are always left out of the counts that score it.

mod dictionaries;
mod rhythm;
mod seeding;
mod visitors;
mod vocabulary;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::event::Event;
use dictionaries::Dictionaries;
use visitors::Visitors;
use vocabulary::Vocabulary;

pub use dictionaries::COUNT as DICTIONARIES;
pub use vocabulary::{START, Step, UNSEEN};

const ROUNDS: usize = 7;
/// Dictionaries this alike are one that the seeding split.
const SAME_DICTIONARY: f32 = 0.8;
/// Bounds on the likelihood ratio of one message (e^-6 to e^3) and one wait (e^-1 to e^1), so that
/// no single request condemns.
const MESSAGE_ODDS: (f32, f32) = (0.0025, 20.0);
const WAIT_ODDS: (f32, f32) = (0.37, 2.7);

/// How a trail was counted in the fit.
#[derive(Clone, Copy)]
pub struct Role {
    /// Its weight in its dictionary.
    bot: f32,
    dictionary: usize,
}

/// A client's steps, and how much of each is in the fit's counts.
#[derive(Clone)]
pub struct Trail<S> {
    pub steps: S,
    role: Role,
    visitor: f32,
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
    roles: Vec<Role>,
    past: Vec<Vec<Step>>,
}

impl Fit {
    /// `banned` says which trails of `window` are known to be bots.
    pub fn new(window: &[&[Event]], banned: &[bool], past: &[&[Event]], seed: u64) -> Self {
        let (vocabulary, mut steps) = Vocabulary::new(&[window, past].concat());
        let past = steps.split_off(window.len());
        steps.iter_mut().zip(window).for_each(|(steps, trail)| vocabulary.add_context(trail, steps));
        let mut calm = Visitors::new(&vocabulary);
        past.iter().for_each(|steps| calm.count(steps, 1.0));

        let seeds = seeding::seed(&steps, vocabulary.len(), &mut ChaCha8Rng::seed_from_u64(seed));
        let start = |(dictionary, &banned)| Role { bot: if banned { 1.0 } else { 0.5 }, dictionary };
        let roles: Vec<Role> = seeds.into_iter().zip(banned).map(start).collect();
        let (visitors, dictionaries) = maximise(&vocabulary, &calm, &steps, &roles);
        let mut fit = Self { vocabulary, visitors, dictionaries, window: steps, roles, past };

        for round in 1..=ROUNDS {
            let family = (round >= 3).then(|| fit.dictionaries.families(SAME_DICTIONARY));
            let expect = |(index, &banned): (usize, &bool)| {
                let Score { dictionary, evidence } = fit.score(&fit.sampled(index));
                let bot = if banned { 1.0 } else { 1.0 / (1.0 + (-evidence).exp()) };
                // Tiny weights would turn into subnormal floats, which are slow.
                Role { bot: if bot < 1e-3 { 0.0 } else { bot }, dictionary: family.map_or(dictionary, |f| f[dictionary]) }
            };
            fit.roles = banned.iter().enumerate().map(expect).collect();
            (fit.visitors, fit.dictionaries) = maximise(&fit.vocabulary, &calm, &fit.window, &fit.roles);
        }
        fit
    }

    /// How many messages are numbered.
    pub fn messages(&self) -> usize {
        self.vocabulary.len()
    }

    /// The window's trail number `index`.
    pub fn sampled(&self, index: usize) -> Trail<&[Step]> {
        let role = self.roles[index];
        Trail { steps: &self.window[index], role, visitor: 1.0 - role.bot }
    }

    /// The past's trail number `index`, which was made of `events`.
    pub fn earlier(&self, index: usize, events: &[Event]) -> Trail<Vec<Step>> {
        let mut steps = self.past[index].clone();
        self.vocabulary.add_context(events, &mut steps);
        Trail { steps, role: Role { bot: 0.0, dictionary: 0 }, visitor: 1.0 }
    }

    /// A trail that was not part of the fit.
    pub fn outside(&self, events: &[Event]) -> Trail<Vec<Step>> {
        Trail { steps: self.vocabulary.look_up(events), role: Role { bot: 0.0, dictionary: 0 }, visitor: 0.0 }
    }

    pub fn score(&self, trail: &Trail<impl AsRef<[Step]>>) -> Score {
        let dictionary = self.dictionaries.likeliest(trail.steps.as_ref(), trail.role);
        // A trail is short enough, and its ratios bounded enough, for their product to fit.
        let odds: f64 = self.odds(trail, dictionary).map(f64::from).product();
        Score { dictionary, evidence: self.prior(dictionary) + odds.ln() as f32 }
    }

    /// The evidence of a client of `dictionary` before its first request.
    pub fn prior(&self, dictionary: usize) -> f32 {
        self.dictionaries.log_share(dictionary)
    }

    /// For each step, how much likelier it is from a bot of `dictionary` than from a visitor.
    pub fn odds(&self, trail: &Trail<impl AsRef<[Step]>>, dictionary: usize) -> impl Iterator<Item = f32> {
        let steps = trail.steps.as_ref();
        steps.iter().map(move |step| {
            let message = self.dictionaries.chance(dictionary, step, steps.len(), trail.role)
                / self.visitors.chance(step, steps.len(), trail.visitor);
            let wait = self.dictionaries.rhythms[dictionary].chance(step) / self.visitors.rhythm.chance(step);
            message.clamp(MESSAGE_ODDS.0, MESSAGE_ODDS.1) * wait.clamp(WAIT_ODDS.0, WAIT_ODDS.1)
        })
    }
}

fn maximise(vocabulary: &Vocabulary, calm: &Visitors, trails: &[Vec<Step>], roles: &[Role]) -> (Visitors, Dictionaries) {
    let mut visitors = calm.clone();
    for (steps, role) in trails.iter().zip(roles).filter(|(_, role)| role.bot < 1.0) {
        visitors.count(steps, 1.0 - role.bot);
    }
    visitors.finish(vocabulary);
    (visitors, Dictionaries::new(vocabulary, trails, roles))
}
