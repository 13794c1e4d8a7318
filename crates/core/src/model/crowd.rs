use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Sent;

/// The landing page has this many assets, and links to this many pages.
const PARTS: u64 = 8;
const LINKS: u64 = 200;
const THINK_S: f64 = 20.0;

/// Honest people who follow one link at about the same time: a surge with no attacker.
///
/// Each fetches the landing page (message 0) and its assets in any order, then reads linked pages,
/// never the same one twice. A [`Sent::bot`] is a person here.
///
/// ```
/// let requests = botbuster_core::model::FlashCrowd::new(100).requests(60.0, 1);
/// assert_eq!(requests.filter(|sent| sent.message == 0).count(), 100);
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct FlashCrowd {
    /// How many come.
    pub people: usize,
}

impl FlashCrowd {
    /// A crowd of `people`.
    pub fn new(people: usize) -> Self {
        Self { people }
    }

    /// The requests, in order of time, of a crowd that arrives over `seconds`.
    pub fn requests(&self, seconds: f64, seed: u64) -> impl Iterator<Item = Sent> + use<> {
        let (mut rng, mut all) = (ChaCha8Rng::seed_from_u64(seed), Vec::new());
        for bot in 0..self.people {
            let mut time = seconds * rng.random::<f64>();
            let mut send = |time, message| all.push(Sent { time, bot, message, nonce: None });
            send(time, 0);
            (1..=PARTS).for_each(|part| send(time + 0.1 + rng.random::<f64>(), part));
            let mut links: Vec<u64> = (PARTS + 1..=PARTS + LINKS).collect();
            for &mut page in links.partial_shuffle(&mut rng, 20).0 {
                if rng.random_bool(0.4) {
                    break;
                }
                time += 2.0 - THINK_S * (1.0 - rng.random::<f64>()).ln();
                send(time, page);
            }
        }
        all.sort_by(|a, b| a.time.total_cmp(&b.time));
        all.into_iter().take_while(move |sent| sent.time <= seconds)
    }
}
