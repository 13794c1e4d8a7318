//! A first guess at who shares a dictionary with whom.
//!
//! Each dictionary starts from a pivot client, as in the paper, and spreads through its messages
//! to other clients, twice. Later pivots are drawn away from the clients already reached.

use rand::Rng;
use rand::distr::weighted::WeightedIndex;

use super::dictionaries::COUNT;

/// Steps by which a dictionary spreads from its pivot. One reaches too few of a sparse botnet's members.
const SPREADS: usize = 2;
/// A client's chance to be a pivot is divided by (1 + this many times its lift) to this power: 625 at an average lift.
const REACHED_TIMES: f32 = 4.0;
const REACHED_POWER: i32 = 4;

/// The pivot that has reached a client most strongly.
#[derive(Clone, Copy, Default)]
struct Nearest {
    lift: f32,
    dictionary: usize,
}

/// The first dictionary of each client, from the numbers of its `messages`.
pub fn seed(messages: &[Vec<u32>], vocabulary: usize, rng: &mut impl Rng) -> Vec<usize> {
    let mut asked = vec![0.0; vocabulary];
    messages.iter().flatten().for_each(|&m| asked[m as usize] += 1.0);
    let total: f32 = asked.iter().sum();

    let mut nearest = vec![Nearest::default(); messages.len()];
    for k in 0..COUNT {
        let unreached = |(sent, nearest): (&Vec<u32>, &Nearest)| {
            f64::from(sent.len().saturating_sub(1) as f32 / (1.0 + REACHED_TIMES * nearest.lift).powi(REACHED_POWER))
        };
        let Ok(pivots) = WeightedIndex::new(messages.iter().zip(&nearest).map(unreached)) else { break };
        let pivot = rng.sample(pivots);

        // The walk's chance of being at each client, over the client's share of the requests.
        let mut lifts = vec![0.0; messages.len()];
        lifts[pivot] = total / messages[pivot].len() as f32;
        for _ in 0..SPREADS {
            lifts = walk(messages, &asked, &lifts);
        }
        for (nearest, &lift) in nearest.iter_mut().zip(&lifts).filter(|(nearest, lift)| **lift > nearest.lift) {
            *nearest = Nearest { lift, dictionary: k };
        }
    }
    nearest.into_iter().map(|nearest| nearest.dictionary).collect()
}

/// One step: from clients to their messages, and on to the clients that sent those.
fn walk(messages: &[Vec<u32>], asked: &[f32], lifts: &[f32]) -> Vec<f32> {
    let mut reached = vec![0.0; asked.len()];
    for (sent, lift) in messages.iter().zip(lifts).filter(|(_, lift)| **lift > 0.0) {
        sent.iter().for_each(|&m| reached[m as usize] += lift);
    }
    reached.iter_mut().zip(asked).for_each(|(reached, asked)| *reached /= asked.max(1.0));
    let mean = |sent: &Vec<u32>| sent.iter().map(|&m| reached[m as usize]).sum::<f32>() / sent.len() as f32;
    messages.iter().map(mean).collect()
}
