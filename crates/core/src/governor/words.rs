//! Finds the words that tell a request's cost wherever they stand, such as `blame` in `/OWNER/REPO/blame/…`, or
//! `history` in `?action=history`. Each becomes a route of its own.
//!
//! A word is on trial until its requests have shown that they cost much more, or much less, than their folders suggest,
//! or that their folders suggest nothing.

use super::Tuning;
use super::cost::{Cost, Timing};
use super::table::Segmented;

/// Words on trial: so many that came once or twice, and so many that came more often.
const CAP: usize = 2048;
/// A word tells if its requests take this many times as long as expected, or as short.
const TELLING: f32 = 1.8;
/// And if the mean is this many standard errors from the expected.
const CHANCE_ERRORS: f32 = 3.0;
/// It also tells if this share of its requests had folders of which little is known, as owners' names are. That takes so
/// many requests for each folder before it, so that an earlier word is found first, and `MOST` for a parameter.
const MANY: usize = 4;
const MOST: usize = 32;
const UNKNOWN_SHARE: f32 = 0.75;

#[derive(Default)]
struct Trial {
    cost: Cost,
    /// The mean of the logarithm of what its requests took over what was expected.
    surprise: f32,
    /// The share of them whose folders were not known well.
    unknown_share: f32,
}

/// The route that a request has so far.
pub struct PresentRoute {
    pub cost: Cost,
    pub is_known: bool,
    /// Another word at this depth has been found telling for it.
    pub splits_at: Option<usize>,
}

pub struct WordTrials(Segmented<String, Trial>);

impl WordTrials {
    pub fn new() -> Self {
        Self(Segmented::new(CAP))
    }

    pub fn begin_again(&mut self, word: &str) {
        self.0.get(word).into_iter().for_each(|trial| *trial = Trial::default());
    }

    /// Takes a response to a request that has `word` at `depth`. Gives the word's cost if it is to be a route.
    pub fn learn(
        &mut self,
        word: &str,
        depth: Option<usize>,
        timing: &Timing,
        wider: &PresentRoute,
        tuning: &Tuning,
    ) -> Option<Cost> {
        let PresentRoute { cost: expected, is_known, splits_at } = *wider;
        if self.0.get(word).is_none() {
            self.0.insert(word.into(), Trial::default());
        }
        let trial = self.0.get(word)?;
        // A word is only compared with its like, and a time that may have queued is better than none.
        trial.cost.learn(&Timing { is_certain: true, ..*timing }, tuning);
        if timing.seconds >= tuning.quick_s {
            let surprise = timing.own_seconds.max(tuning.quick_s).ln() as f32 - expected.log_seconds;
            trial.surprise += (surprise - trial.surprise) / trial.cost.worked as f32;
            trial.unknown_share += (f32::from(!is_known) - trial.unknown_share) / trial.cost.worked as f32;
        }
        let is_all_there_is = trial.cost.worked as usize >= depth.map_or(MOST, |depth| (MANY * depth).min(MOST))
            && trial.unknown_share >= UNKNOWN_SHARE;
        // A word that all of a route's requests have is surprising too when that route slows down, but differs in nothing.
        let (cost, difference) = (trial.cost, trial.cost.log_seconds - expected.log_seconds);
        let surprise = trial.surprise.abs().min(difference.abs());
        if !cost.is_trusted() || cost.is_quick() {
            return None;
        }
        self.0.keep(word);
        let error = cost.doubt() as f32 / (cost.worked as f32).sqrt();
        let is_telling = surprise >= TELLING.ln().max(CHANCE_ERRORS * error);
        // The second folder is mostly a project's name, and there are too many of those.
        let is_structure = depth != Some(1) && (is_all_there_is || (depth.is_some() && depth == splits_at));
        (is_telling || is_structure).then_some(cost)
    }
}
